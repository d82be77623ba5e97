package access

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
	"golang.org/x/sys/unix"

	pb "github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

const (
	// headroom is the memory that the server may take beyond what it has at rest.
	headroom = 512 << 20
	// declared is the size that each input claims, and is sent up to.
	declared = 1 << 30
	senders  = 8
)

// oversized is an input that starts with opening and goes on with filler.
type oversized struct {
	port, name      string
	opening, filler string
}

func oversizedInputs() []oversized {
	endless := strings.Repeat("a", 1<<16)
	var inputs []oversized
	for _, port := range []string{"rest-port", "health-port"} {
		inputs = append(inputs,
			oversized{port, "request line", "GET /", endless},
			oversized{port, "headers", "GET /healthz HTTP/1.1\r\nHost: localhost\r\n", "X-More: " + endless[:1000] + "\r\n"},
			oversized{port, "body", fmt.Sprintf("PUT /v1/files/ls/local/x HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n", declared), endless},
			oversized{port, "chunks", "PUT /v1/files/ls/local/x HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n", "10000\r\n" + endless + "\r\n"},
		)
	}
	for _, port := range []string{"port", "names-port", "dns-port", "peer-port"} {
		inputs = append(inputs, oversized{port, "noise", "", strings.Repeat("\xff", 1<<16)})
	}
	for _, port := range []string{"port", "names-port"} {
		var more bytes.Buffer
		_ = http2.NewFramer(&more, nil).WriteContinuation(1, false, headerBlock("x-more", endless[:8000]))
		inputs = append(inputs, oversized{port, "headers", grpcOpening("/", false), more.String()})
	}
	return inputs
}

func headerBlock(pairs ...string) []byte {
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	for i := 0; i < len(pairs); i += 2 {
		_ = encoder.WriteField(hpack.HeaderField{Name: pairs[i], Value: pairs[i+1]})
	}
	return block.Bytes()
}

func grpcOpening(method string, endHeaders bool) string {
	opening := bytes.NewBufferString(http2.ClientPreface)
	framer := http2.NewFramer(opening, nil)
	_ = framer.WriteSettings()
	_ = framer.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, EndHeaders: endHeaders, BlockFragment: headerBlock(
		":method", "POST", ":scheme", "http", ":authority", "localhost", ":path", method, "content-type", "application/grpc")})
	return opening.String()
}

// send returns nil if the server hangs up long before the whole input is sent.
func (o oversized) send(address string) error {
	conn, err := net.Dial("tcp", address)
	if err != nil {
		return err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(testenv.Patience))
	go func() { _, _ = io.Copy(io.Discard, conn) }()
	sent, err := io.WriteString(conn, o.opening)
	for ; err == nil && sent < declared/16; sent += len(o.filler) {
		_, err = io.WriteString(conn, o.filler)
	}
	if err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
		return fmt.Errorf("--%s has taken %d bytes of oversized %s without refusing: %w", o.port, sent, o.name, err)
	}
	return nil
}

// claimHugeMessage sends only the start of a gRPC message, and returns the answer's grpc-message.
func claimHugeMessage(address, method string) (string, error) {
	conn, err := net.Dial("tcp", address)
	if err != nil {
		return "", err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(testenv.Patience))
	_, _ = io.WriteString(conn, grpcOpening(method, true))
	framer := http2.NewFramer(conn, conn)
	framer.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	_ = framer.WriteData(1, false, binary.BigEndian.AppendUint32([]byte{0}, declared))
	for {
		frame, err := framer.ReadFrame()
		if err != nil {
			return "", err
		}
		if headers, ok := frame.(*http2.MetaHeadersFrame); ok && headers.StreamEnded() {
			return fmt.Sprint(headers.Fields), nil
		}
	}
}

func statusKiB(pid int, field string) uint64 {
	match := regexp.MustCompile(field + `:\s*(\d+) kB`).FindSubmatch(must(os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))))
	return must(strconv.ParseUint(string(match[1]), 10, 64))
}

func TestEveryListenerRefusesOversizedInputUnderAMemoryCap(t *testing.T) {
	t.Parallel()
	cell := rig.Dev(t)
	server := cell.Replicas[0]
	limit := statusKiB(server.PID(), "VmData")<<10 + headroom
	if rig.RaceEnabled() {
		limit += 4 * headroom // For the detector's shadow of the heap.
	}
	check(t, unix.Prlimit(server.PID(), unix.RLIMIT_DATA, &unix.Rlimit{Cur: limit, Max: limit}, nil))

	for _, input := range oversizedInputs() {
		var all sync.WaitGroup
		for range senders {
			all.Go(func() {
				if err := input.send(server.Addr(input.port)); err != nil {
					t.Error(err)
				}
			})
		}
		all.Wait()
	}
	for method, port := range map[string]string{
		pb.Chubby_Commit_FullMethodName: "port", pb.Chubby_KeepAlive_FullMethodName: "port", pb.Chubby_Follow_FullMethodName: "port",
		pb.Names_Lookup_FullMethodName: "names-port", pb.Names_Cache_FullMethodName: "names-port",
	} {
		if answer, err := claimHugeMessage(server.Addr(port), method); !strings.Contains(answer, "larger than max") {
			t.Errorf("%s answers a message of 1 GiB with %s, %v", method, answer, err)
		}
	}
	udp := must(net.Dial("udp", server.Addr("dns-port")))
	defer udp.Close()
	for range 100 {
		_, _ = udp.Write(bytes.Repeat([]byte{0x7f}, 65507))
	}

	cell.Ctl("register", "alive.test", "--addr", "192.0.2.1:80", "--permanent")
	testenv.Eventually(t, func() error { return resolves(server, "alive.test", 0) })
	check(t, errOf(server.Health("/readyz")))
	t.Logf("the server's resident memory peaked at %d MiB", statusKiB(server.PID(), "VmHWM")>>10)
}
