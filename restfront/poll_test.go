package restfront

import (
	"fmt"
	"net"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/internal/testenv"
)

// longPolls starts n long polls, and returns once the server has them all.
func (f *front) longPolls(n int, target, tag string) <-chan reply {
	f.t.Helper()
	before, replies := len(f.server.polls.used), make(chan reply, n)
	for range n {
		go func() { replies <- f.get(target+"?wait=5m", "If-None-Match: "+tag) }()
	}
	f.awaitUse(f.server.polls, before+n)
	return replies
}

func TestLongPoll(t *testing.T) {
	t.Parallel()
	f := start(t)
	writer := startOn(t, f.cell, defaultLimits)
	const file = files + "/f"
	first := writer.put(file, "one").is(201).etag()

	began := time.Now()
	if got := f.get(file+"?wait=200ms", "If-None-Match: "+first).is(304).etag(); got != first || time.Since(began) < 200*time.Millisecond {
		t.Errorf("304 with the tag %s after %v", got, time.Since(began))
	}

	replies := f.longPolls(20, file, first)
	f.awaitUse(f.server.watches.files, 1)
	writer.put(files+"/sibling", "x").is(201)
	second := writer.put(file, "two").is(200).etag()
	for range 20 {
		testenv.Receive(t, replies).holds("two")
	}
	f.get(file+"?wait=5m", "If-None-Match: "+first).holds("two")

	replies = f.longPolls(1, file, second)
	writer.delete(file).is(204)
	testenv.Receive(t, replies).fails(404, api.ErrNotFound, "")
	f.awaitUse(f.server.watches.files, 0)
}

func TestLongPollMissesNoWriteThatRacesWithIt(t *testing.T) {
	t.Parallel()
	f := start(t)
	tag := f.put(files+"/f", "").is(201).etag()
	for i := range 50 {
		replies := make(chan reply, 1)
		go func() { replies <- f.get(files+"/f?wait=5m", "If-None-Match: "+tag) }()
		f.put(files+"/f", fmt.Sprint(i)).is(200)
		tag = testenv.Receive(t, replies).holds(fmt.Sprint(i)).etag()
	}
}

func TestLongPollOutlivesTheMasterAndEndsAtShutdown(t *testing.T) {
	t.Parallel()
	f := start(t)
	replies := f.longPolls(1, files+"/f", f.put(files+"/f", "one").is(201).etag())
	f.cell.Restart(0)
	tag := f.put(files+"/f", "two").is(200).etag()
	testenv.Receive(t, replies).holds("two")

	replies = f.longPolls(1, files+"/f", tag)
	f.stop()
	testenv.Receive(t, replies).is(304)
}

func TestLongPollLimits(t *testing.T) {
	t.Parallel()
	small := defaultLimits
	small.polls, small.polledFiles = 2, 1
	f := startOn(t, chubbytest.Start(t), small)
	a, b := f.put(files+"/a", "").is(201).etag(), f.put(files+"/b", "").is(201).etag()

	caller := f.dial(fmt.Sprintf("GET %s/a?wait=5m HTTP/1.1\r\nHost: localhost\r\nIf-None-Match: %s\r\n\r\n", files, a))
	f.awaitUse(f.server.watches.files, 1)
	f.get(files+"/b?wait=5m", "If-None-Match: "+b).fails(429, api.ErrOverLimit, "1 files")
	replies := f.longPolls(1, files+"/a", a)
	if got := f.get(files+"/a?wait=5m", "If-None-Match: "+a).fails(429, api.ErrOverLimit, "2 long polls").header.Get("Retry-After"); got != "1" {
		t.Errorf("Retry-After is %q", got)
	}

	caller.Close()
	f.awaitUse(f.server.polls, 1)
	f.put(files+"/a", "new").is(200)
	testenv.Receive(t, replies).holds("new")
}

// dial opens a connection of its own, and sends text.
func (f *front) dial(text string) *net.TCPConn {
	f.t.Helper()
	conn, err := net.Dial("tcp", f.server.Addr())
	if err != nil {
		f.t.Fatal(err)
	}
	f.t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(testenv.Patience))
	if _, err := conn.Write([]byte(text)); err != nil {
		f.t.Fatal(err)
	}
	return conn.(*net.TCPConn)
}
