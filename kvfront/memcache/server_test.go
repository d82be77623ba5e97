package memcache

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func start(t testing.TB, cell *chubbytest.Cell, token string) *Server {
	server := must(New(Config{Client: cell.Client(t), Listen: "127.0.0.1:0", Token: token}))
	ctx, cancel := context.WithCancel(context.Background())
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(ctx) })
	t.Cleanup(func() {
		cancel()
		serving.Wait()
	})
	return server
}

// exchange sends input, in which | ends a line, on a connection of its own, and returns all the replies in that form.
func exchange(t testing.TB, s *Server, input string) string {
	conn := must(net.Dial("tcp", s.Addr()))
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(testenv.Patience))
	_, _ = io.WriteString(conn, strings.ReplaceAll(input, "|", "\r\n")) // The converter may hang up first.
	_ = conn.(*net.TCPConn).CloseWrite()
	output, err := io.ReadAll(bufio.NewReader(conn))
	if errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("%.100q: %v", input, err)
	}
	return strings.ReplaceAll(string(output), "\r\n", "|")
}

func expect(t *testing.T, s *Server, input, want string) {
	t.Helper()
	if got := exchange(t, s, input); got != want {
		t.Errorf("%.200s\n got %.200s\nwant %.200s", input, got, want)
	}
}

func TestMemccapable(t *testing.T) {
	t.Parallel()
	tool := testenv.Tool(t, "memccapable")
	host, port, _ := net.SplitHostPort(start(t, chubbytest.Start(t), "").Addr())
	output, err := exec.CommandContext(t.Context(), tool, "-a", "-t", "30", "-h", host, "-p", port).CombinedOutput()
	if err != nil || !strings.Contains(string(output), "All tests passed") {
		t.Errorf("%v\n%s", err, output)
	}
}

func TestCommands(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	s, library := start(t, cell, ""), cell.Client(t)
	long := strings.Repeat("/", maxKeyLength)
	for _, c := range [][2]string{
		{"set k 4294967295 0 3|a\nb|append k 0 0 1|c|prepend k 0 0 1|z|get no k|", "STORED|STORED|STORED|VALUE k 4294967295 5|za\nbc|END|"},
		{"set " + long + " 0 0 1|v|get " + long + "|get x" + long + "|", "STORED|VALUE " + long + " 0 1|v|END|" + errFormat + "|"},
		{"set n 7 0 20|18446744073709551615|incr n 2|decr n 5|incr k 1|incr n -1|incr no 1|get n|",
			"STORED|1|0|CLIENT_ERROR cannot increment or decrement non-numeric value|CLIENT_ERROR invalid numeric delta argument|NOT_FOUND|VALUE n 7 1|0|END|"},
		{"set gone 0 -1 1|v|set old 0 2592001 1|v|get gone old|touch n -1|touch n 1|", "STORED|STORED|END|TOUCHED|NOT_FOUND|"},
		{"set q 0 0 1 noreply|v|add q 0 0 1 noreply|w|delete no noreply|gat 100 q|cas q 0 0 1 1|x|cas no 0 0 1 1|x|", "VALUE q 0 1|v|END|EXISTS|NOT_FOUND|"},
		{"set k x 0 7|get all|set k 0 0 300000|" + strings.Repeat("v", 300000) + "|delete k|", errFormat + "|" + errTooLarge + "|DELETED|"},
		{"nosuch||get|stats slabs|", "ERROR|ERROR|ERROR|END|"},
	} {
		expect(t, s, c[0], c[1])
	}
	file := must(library.ReadFile(t.Context(), api.KVDir+"/0/q"))
	if left := time.Until(file.Stat.Expires); file.Contents != "v" || left <= 0 || left > 101*time.Second {
		t.Errorf("after gat the file holds %q for %v", file.Contents, left)
	}
	var unique uint64
	_, _ = fmt.Sscanf(exchange(t, s, "gats 0 q|"), "VALUE q 0 1 %d", &unique)
	expect(t, start(t, cell, ""), fmt.Sprintf("cas q 0 0 1 %d|w|cas q 0 0 1 %[1]d|x|", unique), "STORED|EXISTS|")
	if got := exchange(t, s, "get q|stats|"); !strings.HasPrefix(got, "VALUE q 0 1|w|") || !strings.Contains(got, "|STAT get_hits 6|STAT get_misses 3|") {
		t.Errorf("got %s", got)
	}
}

func TestExpiryAndADelayedFlush(t *testing.T) {
	t.Parallel()
	s := start(t, chubbytest.Start(t), "")
	for _, c := range [][2]string{{"set k 0 1 1|v|", "STORED|"}, {"set k 0 0 1|v|flush_all 1|", "STORED|OK|"}} {
		begun := time.Now().Truncate(time.Millisecond)
		expect(t, s, c[0], c[1])
		testenv.Eventually(t, func() error {
			if got := exchange(t, s, "get k|"); got != "END|" {
				return errors.New(got)
			}
			return nil
		})
		if lived := time.Since(begun); lived < time.Second {
			t.Errorf("after %s the key lived for %v", c[0], lived)
		}
	}
}

func TestBadInputEndsOneConnection(t *testing.T) {
	t.Parallel()
	s := start(t, chubbytest.Start(t), "")
	for input, want := range map[string]string{
		"set k 0 0 9223372036854775807|": errTooLarge,
		"set k 0 0 -1|":                  errFormat,
		"set k 0 0|":                     errUnknown,
		"set a key 0 0 21|":              errUnknown,
		"set k 0 0 1|long|":              "CLIENT_ERROR bad data chunk",
		"POST / HTTP/1.1|Host: x||":      "CLIENT_ERROR this port speaks memcached's protocol, not HTTP",
		"\x80\x01":                       "CLIENT_ERROR this port speaks only the text protocol",
		strings.Repeat("x", maxLine):     "CLIENT_ERROR line too long",
	} {
		expect(t, s, input+"set smuggled 0 0 1|v|", want+"|")
	}
	expect(t, s, "get smuggled k|", "END|")
}

func TestClientsActAsTheConfiguredUser(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	admin := cell.Client(t)
	s := start(t, cell, must(admin.Admin().AddUser(t.Context(), "cache")))
	expect(t, s, "set k 0 0 1|v|get k|", "STORED|VALUE k 0 1|v|END|")
	must(must(admin.Open(t.Context(), api.KVDir+"/0/k", client.OpenOptions{ChangeACL: true})).SetACL(t.Context(), client.ACL{Read: api.Admins}))
	if got := exchange(t, s, "get k|"); !strings.HasPrefix(got, `CLIENT_ERROR permission denied: "cache" may not read`) {
		t.Errorf("got %s", got)
	}
}

func FuzzConnection(f *testing.F) {
	s := start(f, chubbytest.Start(f), "")
	f.Add("set k 0 0 1 noreply|v|cas k 1 1 1 1|v|gats 1 k|incr k 1|noreply|")
	f.Fuzz(func(t *testing.T, input string) {
		// A handler that panicked would end the connection without a word.
		if got := exchange(t, s, input+"|version|"); got == "" && !strings.Contains(input, "quit") {
			t.Error("no reply")
		}
	})
}
