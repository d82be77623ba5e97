package restfront

import (
	"fmt"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbytest"
)

// Of three partitions, 0 has the root's children, 1 those of names and 2 those of kv.

func TestASessionSpansPartitions(t *testing.T) {
	t.Parallel()
	first := startOn(t, chubbytest.StartPartitions(t, 3), defaultLimits)
	second := startOn(t, first.cell, defaultLimits)
	s := first.session()
	names := s.open(watchNames)
	lock := s.open(lockFile)
	key := s.open(`"path": "/ls/local/kv/k", "write": true, "creation": "CREATION_MAY", "ephemeral": true`)
	sequencer := second.post(lock+":acquire", "").field("sequencer")
	second.post(key+":acquire", "").is(200)
	second.get("/v1/locks/ls/local").has(`"/ls/local/kv/k"`, `"/ls/local/lock"`)

	second.put(files+"/names/a", "", sequencerHeader+": "+sequencer).is(201)
	s.hears(second, "CHILD_ADDED 1 a")
	first.get(names + "/children").has(`"name":"a"`)
	second.cell.Restart(1)
	second.put(files+"/names/b", "", idempotencyHeader+": once").is(201)
	s.keepAlive(first).has(`"failedOver":true`)
	s.hears(first, "CHILD_ADDED 1 b")

	first.delete(names).is(200)
	first.get(names+"/children").fails(410, api.ErrClosed, "closed")
	second.put(files+"/names/c", "").is(201)
	second.post(s.url+":keepalive", fmt.Sprintf(`{"cursor": %q, "waitMs": 0}`, s.cursor)).has(`"events":[]`)
	second.post(s.url+":keepalive", `{"cursor": "1.0.0"}`).fails(400, api.ErrInvalid, "cursor")

	first.delete(s.url).is(200)
	first.get(files + "/kv/k").is(404)
	second.put(files+"/names/d", "", sequencerHeader+": "+sequencer).fails(412, api.ErrStaleSequencer, "not valid")
}

func TestASessionDoesWithoutAPartitionThatIsDown(t *testing.T) {
	t.Parallel()
	f := startOn(t, chubbytest.StartPartitions(t, 3), defaultLimits)
	f.cell.Stop(2)
	s := f.session()
	f.post(s.open(lockFile)+":acquire", "").is(200)
	f.post(s.url+":keepalive", fmt.Sprintf(`{"cursor": %q, "waitMs": 0}`, s.cursor)).is(200)
	const inKV = `{"path": "/ls/local/kv/k"}`
	f.post(s.url+"/handles", inKV).fails(503, api.ErrUnavailable, "partition 2")
	f.cell.Restart(2)
	f.put(files+"/kv/k", "").is(201)
	f.post(s.url+"/handles", inKV).fails(410, api.ErrSessionExpired, "make another")
}

func TestEventsSpanPartitions(t *testing.T) {
	t.Parallel()
	f := startOn(t, chubbytest.StartPartitions(t, 3), defaultLimits)
	const events = "/v1/events/ls/local"
	stream := f.follow(events + "?snapshot=false")
	stream.next("connection")
	beforeAny := stream.lastID
	f.put(files+"/kv/a", "1").is(201)
	stream.wants("+/ls/local/kv/a=1")
	f.put(files+"/names/b", "2").is(201)
	f.follow(events, stream.lastID).wants("+/ls/local/names/b=2")
	f.follow(events+"/kv", beforeAny).wants("+/ls/local/kv/a=1")
}

func FuzzParseHandle(f *testing.F) {
	for _, seed := range []string{"", "id", "2.id", "2.id.L2xz.twin", "2.id..", "02.id", "999.id", "1.id._w.x"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if h := parseHandle(text); h != (handle{id: text}) && h.String() != text {
			t.Errorf("%q gives %+v", text, h)
		}
	})
}
