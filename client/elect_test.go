package client_test

import (
	"context"
	"errors"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

const primary = api.Root + "/service/primary"

// reign is one call of a candidate's lead function.
type reign struct {
	ctx       context.Context
	sequencer api.Sequencer
}

type candidate struct {
	*subject
	reigns chan reign
	resign func() error
}

func (f *fixture) candidate(name string) *candidate {
	c := &candidate{subject: f.subject(client.Config{Lease: shortLease}), reigns: make(chan reign, 100)}
	c.resign = f.running(func(ctx context.Context) error {
		options := client.ElectOptions{Contents: []byte(name), LockDelay: client.NoLockDelay}
		return c.Elect(ctx, primary, options, func(ctx context.Context, sequencer api.Sequencer) error {
			c.reigns <- reign{ctx, sequencer}
			<-ctx.Done()
			return ctx.Err()
		})
	})
	return c
}

func TestElectReturnsTheLeadersResultAndFreesTheLock(t *testing.T) {
	f := start(t)
	result := errors.New("the leader's own")
	var held api.Sequencer
	err := f.cell.Client(t).Elect(f.ctx, primary, client.ElectOptions{LockDelay: api.MaxLockDelay}, func(_ context.Context, s api.Sequencer) error {
		held = s
		equal(t, "the sequencer's validity", must(f.other.CheckSequencer(f.ctx, s))(t), true)
		return result
	})
	equal(t, "the result", err, result)
	equal(t, "the sequencer's validity", must(f.other.CheckSequencer(f.ctx, held))(t), false)
	testenv.Receive(t, f.candidate("next").reigns)
	refused(t, f.other.Elect(f.ctx, primary+"/below", client.ElectOptions{}, nil), api.ErrWrongType, "is a file")
}

func TestACutOffLeaderStopsFirstAndCampaignsAgain(t *testing.T) {
	f := start(t)
	a := f.candidate("a")
	first := testenv.Receive(t, a.reigns)
	b := f.candidate("b")
	f.awaitCount("handles", 2)
	f.awaitContents(primary, "a")

	a.cut()
	second := testenv.Receive(t, b.reigns)
	if first.ctx.Err() == nil {
		t.Fatal("two lead at once")
	}
	f.awaitContents(primary, "b")
	a.network.Heal()
	a.await(client.SessionExpired)
	f.awaitCount("handles", 2)
	equal(t, "the old leader's reigns while another leads", len(a.reigns), 0)

	equal(t, "the result of resigning", b.resign(), context.Canceled)
	third := testenv.Receive(t, a.reigns)
	f.awaitContents(primary, "a")
	if must(third.sequencer.Hold())(t).Fence <= must(second.sequencer.Hold())(t).Fence {
		t.Fatalf("%q follows %q", third.sequencer, second.sequencer)
	}
}

func TestALeaderResumesItsHoldAfterAnOutage(t *testing.T) {
	f := start(t)
	a := f.candidate("a")
	before := testenv.Receive(t, a.reigns)
	b := f.candidate("b")
	f.awaitCount("handles", 2)
	f.cell.Stop(0)
	testenv.Receive(t, before.ctx.Done())
	refused(t, context.Cause(before.ctx), api.ErrUnavailable, "jeopardy")
	f.cell.Restart(0)
	equal(t, "the sequencer", testenv.Receive(t, a.reigns).sequencer, before.sequencer)
	equal(t, "the other's reigns", len(b.reigns), 0)
	refused(t, b.resign(), api.ErrCanceled, "cancelled")
}

func TestAnElectionBegunInAnOutageSurvivesItsFilesDeletion(t *testing.T) {
	f := start(t)
	f.cell.Stop(0)
	a := f.candidate("a")
	f.cell.Restart(0)
	first := testenv.Receive(t, a.reigns)
	check(t, f.other.Remove(f.ctx, primary))
	second := testenv.Receive(t, a.reigns)
	refused(t, context.Cause(first.ctx), api.ErrStaleHandle, "deleted")
	equal(t, "the new sequencer's validity", must(f.other.CheckSequencer(f.ctx, second.sequencer))(t), true)
	f.awaitContents(primary, "a")
}
