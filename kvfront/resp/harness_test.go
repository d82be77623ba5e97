package resp

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

// site is a cell with a converter.
type site struct {
	t    *testing.T
	cell *chubbytest.Cell
	*converter
}

type converter struct {
	t      *testing.T
	server *Server
	stop   func()
}

func newSite(t *testing.T) *site {
	t.Parallel()
	s := &site{t: t, cell: chubbytest.Start(t)}
	s.converter = s.start(func(*limits) {})
	return s
}

// start starts another converter.
func (s *site) start(adjust func(*limits)) *converter {
	limits := defaultLimits
	adjust(&limits)
	server := must(newServer(Config{Client: s.cell.Client(s.t), Listen: "127.0.0.1:0"}, limits))
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error, 1)
	go func() { ended <- server.Serve(ctx) }()
	stop := sync.OnceFunc(func() {
		cancel()
		if err := testenv.Receive(s.t, ended); err != nil {
			s.t.Error(err)
		}
	})
	s.t.Cleanup(stop)
	return &converter{s.t, server, stop}
}

func (s *site) another() *converter     { return s.start(func(*limits) {}) }
func (s *site) library() *client.Client { return s.cell.Client(s.t) }
func (c *converter) connect() *peer     { return newPeer(c.t, must(net.Dial("tcp", c.server.Addr()))) }

// peer is a client that shows replies as text: +OK, :1, "bulk", nil, *[items], %[items].
type peer struct {
	t *testing.T
	net.Conn
	in *bufio.Reader
}

func newPeer(t *testing.T, conn net.Conn) *peer {
	t.Cleanup(func() { _ = conn.Close() })
	return &peer{t, conn, bufio.NewReader(conn)}
}

func request(args ...string) string {
	var text strings.Builder
	fmt.Fprintf(&text, "*%d\r\n", len(args))
	for _, arg := range args {
		fmt.Fprintf(&text, "$%d\r\n%s\r\n", len(arg), arg)
	}
	return text.String()
}

func (p *peer) write(text string) error {
	_ = p.SetWriteDeadline(time.Now().Add(testenv.Patience))
	_, err := io.WriteString(p, text)
	return err
}

func (p *peer) send(args ...string) {
	if err := p.write(request(args...)); err != nil {
		p.t.Errorf("sending %.100q: %v", args, err)
	}
}

// read returns the next reply, or "closed".
func (p *peer) read() string {
	_ = p.SetReadDeadline(time.Now().Add(testenv.Patience))
	line, err := p.in.ReadString('\n')
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return "no reply in time"
	} else if err != nil {
		return "closed"
	}
	line = strings.TrimSuffix(line, "\r\n")
	size, _ := strconv.Atoi(line[1:])
	switch kind := line[0]; {
	case line == "$-1":
		return "nil"
	case kind == '$' || kind == '=':
		data := make([]byte, size+2)
		if _, err := io.ReadFull(p.in, data); err != nil {
			return "closed"
		}
		return strings.TrimPrefix(line[:1], "$") + strconv.Quote(string(data[:size]))
	case size >= 0 && strings.IndexByte("*%~>", kind) >= 0:
		if kind == '%' {
			size *= 2
		}
		items := make([]string, size)
		for i := range items {
			items[i] = p.read()
		}
		return line[:1] + "[" + strings.Join(items, " ") + "]"
	}
	return line
}

func (p *peer) do(args ...string) string {
	p.send(args...)
	return p.read()
}

// fits compares a reply with a text in which ... stands for anything.
func fits(got, want string) bool {
	head, tail, open := strings.Cut(want, "...")
	if !open {
		return got == want
	}
	got, ok := strings.CutPrefix(got, head)
	for i := 0; ok && i <= len(got); i++ {
		if fits(got[i:], tail) {
			return true
		}
	}
	return false
}

func (p *peer) want(want string, args ...string) {
	p.t.Helper()
	if got := p.do(args...); !fits(got, want) {
		p.t.Errorf("%.80q\n got %.300s\nwant %.300s", args[:min(len(args), 8)], got, want)
	}
}

func (p *peer) next(want string) {
	p.t.Helper()
	if got := p.read(); !fits(got, want) {
		p.t.Errorf("got %.300s, want %.300s", got, want)
	}
}

// play runs lines of the form "COMMAND => REPLY".
func (p *peer) play(transcript string) {
	p.t.Helper()
	for line := range strings.Lines(strings.TrimSpace(transcript)) {
		command, want, _ := strings.Cut(strings.TrimSpace(line), " => ")
		if err := p.write(command + "\r\n"); err != nil {
			p.t.Fatal(err)
		}
		if got := p.read(); !fits(got, want) {
			p.t.Errorf("%s\n got %.300s\nwant %s", command, got, want)
		}
	}
}

func (p *peer) text(args ...string) string {
	p.t.Helper()
	reply := p.do(args...)
	text, err := strconv.Unquote(reply)
	if err != nil {
		p.t.Fatalf("%q gives %s", args, reply)
	}
	return text
}

func (p *peer) number(args ...string) int64 {
	p.t.Helper()
	reply := p.do(args...)
	n, err := strconv.ParseInt(strings.TrimPrefix(reply, ":"), 10, 64)
	if err != nil {
		p.t.Fatalf("%q gives %s", args, reply)
	}
	return n
}

func (p *peer) await(want string, args ...string) {
	p.t.Helper()
	testenv.Eventually(p.t, func() error {
		if got := p.do(args...); !fits(got, want) {
			return fmt.Errorf("%q gives %s, not %s", args, got, want)
		}
		return nil
	})
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
