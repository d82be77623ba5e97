package rules_test

import (
	"fmt"
	"math"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/rules"
)

// asWriter returns the header of a call on a writer's only slot, as it is sent now.
func (c *testCell) asWriter(number uint64) *chubbyv1.Call {
	return &chubbyv1.Call{Epoch: c.config.Epoch, Number: number, Writer: &chubbyv1.Writer{Id: []byte("writer"), SinceMs: c.m.Clock(c.clock())}}
}

func (c *testCell) putAs(header *chubbyv1.Call, path string) *outcome {
	return c.send(&chubbyv1.CommitRequest{Call: header, Operations: []*chubbyv1.Operation{put(path, "new")}})
}

// A writer may repeat a call at any time, as after a suspend, and the network may deliver any copy at any time.
func TestAWritersCallTakesEffectOnceHoweverLateItsCopiesAre(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c := newCell(t)
		var copies []*chubbyv1.Call
		number, since := uint64(1), int64(math.MaxInt64)
		pathOf := func(header *chubbyv1.Call) string { return fmt.Sprint(file, header.GetNumber()) }
		t.Repeat(map[string]func(*rapid.T){
			"send": func(*rapid.T) {
				header := c.asWriter(number)
				since = min(since, header.GetWriter().GetSinceMs())
				header.Writer.SinceMs, copies = since, append(copies, header)
			},
			"go on": func(*rapid.T) { number, since = number+1, math.MaxInt64 },
			"deliver": func(t *rapid.T) {
				if len(copies) == 0 {
					t.Skip()
				}
				header := rapid.SampledFrom(copies).Draw(t, "copy")
				o := c.putAs(header, pathOf(header))
				if stat := c.stat(pathOf(header)); stat.err == nil && response[*chubbyv1.GetStatResponse](stat).GetStat().GetContentGeneration() != 1 {
					t.Fatalf("call %d has taken effect twice", header.GetNumber())
				}
				if header.GetNumber() == number && header.GetEpoch() == c.config.Epoch && c.m.Clock(c.clock())-since < (4*time.Minute).Milliseconds() {
					o.succeeds()
				}
			},
			"wait": func(t *rapid.T) {
				c.pass(time.Duration(rapid.SampledFrom([]int{1, 59, 170, 301}).Draw(t, "seconds")) * time.Second)
			},
			"fail over": func(*rapid.T) { c.failOver(time.Second) },
		})
	})
}

func TestAWriteThatHasBeenForgottenIsRefusedByEveryLaterMaster(t *testing.T) {
	c := newCell(t)
	header := c.asWriter(1)
	c.putAs(header, file).succeeds()
	c.pass(5*time.Minute - time.Second)
	c.putAs(header, file).succeeds()
	c.pass(2 * time.Second)
	for range 3 {
		header.Epoch = c.config.Epoch
		c.putAs(header, file).fails(api.ErrOverLimit)
		c.failOver(0)
	}
	if generation := c.statOfFile().GetContentGeneration(); generation != 1 {
		t.Fatalf("the file has been written %d times", generation)
	}
}

func TestAWritersSlotLeavesNothingBehind(t *testing.T) {
	c := newCell(t)
	c.commit(put(file, "")).succeeds()
	records := len(c.values)
	for number := range uint64(10) {
		c.putAs(c.asWriter(number+1), file).succeeds()
	}
	c.putAs(c.asWriter(11), dir+"/none/f").fails(api.ErrNotFound)
	if sessions := response[*chubbyv1.StatusResponse](c.send(&chubbyv1.StatusRequest{})).GetSessions(); sessions != 0 || len(c.values) != records+1 {
		t.Fatalf("the writer has %d sessions and %d records", sessions, len(c.values)-records)
	}
	if c.pass(5*time.Minute + time.Second); len(c.values) != records {
		t.Fatalf("%d records are left", len(c.values)-records)
	}
}

func TestAWritersWaitingCallEndsWithItsLastListenerOrACancel(t *testing.T) {
	c := newCell(t)
	c.commit(put(file, "old")).succeeds()
	cacher := c.newUser()
	cacher.reads(file, "old", false)
	cacher.deaf = true
	hangUp := func(o *outcome) {
		c.m.HangUp(c.clock(), o.call)
		c.settle()
	}
	first, second := c.putAs(c.asWriter(1), file).waits(), c.putAs(c.asWriter(1), file).waits()
	hangUp(first)
	hangUp(second.waits())
	second.fails(api.ErrCanceled)

	third := c.putAs(c.asWriter(1), file).waits() // Its caller has come back by another way.
	hangUp(third)
	c.send(&chubbyv1.CancelRequest{Call: c.asWriter(1)}).succeeds()
	c.putAs(c.asWriter(1), file).fails(api.ErrCanceled)
	c.send(&chubbyv1.CancelRequest{Call: c.asWriter(2)}).succeeds() // It overtakes its call.
	c.putAs(c.asWriter(2), file).fails(api.ErrCanceled)
	cacher.reconnect()
	cacher.reads(file, "old", false)
}

func TestAWritersSlotIsItsPrincipalsAlone(t *testing.T) {
	c := newCell(t)
	c.as("alice", func() { c.putAs(c.asWriter(7), file).succeeds() })
	c.as("bob", func() { c.putAs(c.asWriter(1), dir).succeeds() })
	c.stat(dir).succeeds()
}

func TestFaultyWritersAreRefused(t *testing.T) {
	c := newCell(t)
	u := c.newUser()
	for _, spoil := range []func(*chubbyv1.Call){
		func(header *chubbyv1.Call) { header.Session = u.id },
		func(header *chubbyv1.Call) { header.Number = 0 },
		func(header *chubbyv1.Call) { header.Epoch = 0 },
		func(header *chubbyv1.Call) { header.Cache = true },
		func(header *chubbyv1.Call) { header.Writer.Id = nil },
		func(header *chubbyv1.Call) { header.Writer.Id = make([]byte, 65) },
	} {
		header := c.asWriter(1)
		spoil(header)
		c.putAs(header, file).fails(api.ErrInvalid)
	}
	light := &chubbyv1.OpenRequest{Call: c.asWriter(1), Path: file, Creation: chubbyv1.Creation_CREATION_MAY}
	c.send(light).fails(api.ErrInvalid) // A handle needs a session.
	c.send(rules.Try{AcquireRequest: &chubbyv1.AcquireRequest{Call: c.asWriter(2)}}).fails(api.ErrInvalid)
	c.stat(file).fails(api.ErrNotFound)
}

func TestWritersLeaveRoomForIdempotencyKeys(t *testing.T) {
	c := newCell(t)
	c.stalled = true // Or each would cost a commit.
	var header *chubbyv1.Call
	for i := range 64<<20/400 + 1 {
		header = c.asWriter(1)
		header.Writer.Id = fmt.Append(nil, i)
		c.send(&chubbyv1.CancelRequest{Call: header})
	}
	c.stalled = false
	c.putAs(c.asWriter(1), file).fails(api.ErrOverLimit)
	c.putAs(header, file).fails(api.ErrCanceled) // A repeat is still answered.
	c.putAs(keyed(&chubbyv1.Call{Epoch: c.config.Epoch}, "key", "", 0), file).succeeds()
	c.as("alice", func() { c.putAs(c.asWriter(1), file).succeeds() })
}
