package history

import (
	"cmp"
	"encoding/json"
	"io"
	"net"
	"slices"
	"sync"
	"testing"

	"github.com/chubby/chubby/internal/testport"
)

// Reporter sends one thread's calls to a Recorder, from any process.
type Reporter struct {
	thread, entry string
	conn          net.Conn
}

// Report connects to the Recorder at address.
func Report(address, thread, entry string) (*Reporter, error) {
	conn, err := net.Dial("tcp", address)
	return &Reporter{thread, entry, conn}, err
}

// Do makes a call, which fills in its results. The kernel has the report of its
// start before it starts, so that is not lost if the process is killed.
func (r *Reporter) Do(op Op, call func(*Op)) (Op, error) {
	op.Thread, op.Entry, op.Call = r.thread, r.entry, Now()
	if err := json.NewEncoder(r.conn).Encode(op); err != nil {
		return op, err
	}
	op.Call = Now()
	call(&op)
	op.Return = Now()
	return op, json.NewEncoder(r.conn).Encode(op)
}

// Close ends the thread's reports.
func (r *Reporter) Close() error { return r.conn.Close() }

// Recorder collects the calls of every thread. It is safe for concurrent use.
type Recorder struct {
	listener net.Listener
	readers  sync.WaitGroup

	mu  sync.Mutex
	ops []Op
}

// Record starts a recorder.
func Record(t testing.TB) *Recorder {
	t.Helper()
	listener, err := net.Listen("tcp", testport.Address(0))
	if err != nil {
		t.Fatal(err)
	}
	r := &Recorder{listener: listener}
	t.Cleanup(func() { _ = listener.Close() })
	r.readers.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			r.readers.Go(func() { r.read(conn) })
		}
	})
	return r
}

// Address is what Report needs.
func (r *Recorder) Address() string { return r.listener.Addr().String() }

func (r *Recorder) read(conn io.ReadCloser) {
	defer conn.Close()
	for decoder := json.NewDecoder(conn); ; {
		var started, finished Op
		if decoder.Decode(&started) != nil {
			return
		}
		if decoder.Decode(&finished) != nil {
			finished = started
		}
		r.mu.Lock()
		r.ops = append(r.ops, finished)
		r.mu.Unlock()
	}
}

// Ended returns the calls that have ended so far, in the order of their reports.
func (r *Recorder) Ended() []Op {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clip(r.ops)
}

// Finish waits until every reporter is closed or dead, and returns all calls in the order of their starts.
func (r *Recorder) Finish() []Op {
	_ = r.listener.Close()
	r.readers.Wait()
	return slices.SortedFunc(slices.Values(r.ops), func(a, b Op) int { return cmp.Compare(a.Call, b.Call) })
}
