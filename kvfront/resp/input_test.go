package resp

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/chubby/chubby/internal/testenv"
)

func TestBadInputEndsOneConnection(t *testing.T) {
	s := newSite(t)
	bystander := s.connect()
	for input, want := range map[string]string{
		"*1\r\n$9223372036854775807\r\n":              "invalid bulk length",
		"*1\r\n$5000000\r\n":                          "invalid bulk length: a request has at most 4 MiB",
		"*1\r\n$-2\r\n":                               "invalid bulk length",
		"*1\r\n$x\r\n":                                "invalid bulk length",
		"*1\r\n$1\r\nabc\r\n":                         "invalid bulk length",
		"*1\r\n$" + strings.Repeat("0", 100):          "invalid bulk length",
		"*2147483647\r\n":                             "invalid multibulk length",
		"*1\n":                                        "invalid multibulk length",
		"*1\r\n+PING\r\n":                             "expected '$', got '+'",
		strings.Repeat("endless ", 9000):              "too big inline request",
		"SET \"open v\r\n":                            "unbalanced quotes in request",
		"POST / HTTP/1.1\r\n\r\nSET smuggled v\r\n":   "this port speaks RESP, not HTTP",
		"GET /x HTTP/1.1\r\nSET smuggled v\r\n":       "this port speaks RESP, not HTTP",
		"Host: example.org\r\n\r\nSET smuggled v\r\n": "this port speaks RESP, not HTTP",
	} {
		p := s.connect()
		_ = p.write("PING\r\n" + input) // The converter may hang up first.
		if got := p.read() + " " + p.read() + " " + p.read(); got != "+PONG -ERR Protocol error: "+want+" closed" {
			t.Errorf("%.50q gives %s", input, got)
		}
		bystander.want(":0", "EXISTS", "smuggled")
	}
}

func (c *converter) awaitConnections(want int64) {
	testenv.Eventually(c.t, func() error {
		if stats := c.server.tcp.Stats(); stats.Open != want {
			return fmt.Errorf("%d connections are open", stats.Open)
		}
		return nil
	})
}

func TestAClientThatNeverReadsOrNeverFinishesIsDropped(t *testing.T) {
	c := newSite(t).start(func(l *limits) { l.Backlog, l.Transfer = 1<<20, 500*time.Millisecond })
	bystander := c.connect()
	bystander.want(":200001", "SETRANGE", "k", "200000", "v")
	for _, input := range []string{strings.Repeat("GET k\r\n", 2000), "*1\r\n$4000000\r\n" + strings.Repeat("x", 100_000)} {
		p := c.connect()
		p.want("+PONG", "PING")
		_ = p.write(input)
		bystander.want(":200001", "STRLEN", "k")
		c.awaitConnections(1)
	}
}

func TestAPipelineMayBeSentWholeBeforeAnyReplyIsRead(t *testing.T) {
	p := newSite(t).connect()
	const count = 200
	value := func(i int) string { return strings.Repeat("v", 100_000) + strconv.Itoa(i) }
	for i := range count {
		p.send("ECHO", value(i))
	}
	for i := range count {
		p.next(`"` + value(i) + `"`)
	}
}

func TestConnectionsAndTheirMemoryAreBounded(t *testing.T) {
	c := newSite(t).start(func(l *limits) { l.Connections, l.Memory = 2, 600_000 })
	first, second := c.connect(), c.connect()
	first.want("+PONG", "PING")
	second.want("+PONG", "PING")
	c.connect().next("closed")
	_ = second.write(request("ECHO", strings.Repeat("x", 2<<20)))
	second.next("-ERR the converter's memory for requests is used up")
	c.awaitConnections(1)
	for range 5 { // The memory comes back.
		first.want("+OK", "SET", "k", strings.Repeat("x", 200_000))
	}
}
