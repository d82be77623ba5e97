package client_test

import (
	"errors"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

var errWorked = errors.New("the work ran")

func work() error { return errWorked }

func (f *fixture) lock(path string, options client.LockOptions) (client.Handle, api.Sequencer) {
	f.Helper()
	h := must(f.other.Open(f.ctx, path, forWriting))(f)
	return h, must(h.Acquire(f.ctx, options))(f)
}

func TestAGuardAdmitsOnlyCurrentHolders(t *testing.T) {
	f := start(t)
	guard := f.cell.Client(t).Guard(file)
	writer, exclusive := f.lock(file, client.LockOptions{})
	equal(t, "Write", guard.Write(f.ctx, exclusive, work), errWorked)
	equal(t, "Read", guard.Read(f.ctx, exclusive, work), errWorked)

	writer.Close(f.ctx)
	_, shared := f.lock(file, client.LockOptions{Shared: true})
	_, ofAnother := f.lock(file+"2", client.LockOptions{})
	equal(t, "Read", guard.Read(f.ctx, shared, work), errWorked)
	refused(t, guard.Write(f.ctx, shared, work), api.ErrStaleSequencer, "shared")
	refused(t, guard.Read(f.ctx, exclusive, work), api.ErrStaleSequencer, "not valid")
	refused(t, guard.Write(f.ctx, ofAnother, work), api.ErrStaleSequencer, file+"2")
	refused(t, guard.Write(f.ctx, "", work), api.ErrInvalid, "not a sequencer")
}

func TestGuardedWorkOfTwoHoldersNeverOverlaps(t *testing.T) {
	f := start(t)
	guard := f.cell.Client(t).Guard(file)
	h, old := f.lock(file, client.LockOptions{})
	var order []string
	var next, impatient <-chan error
	check(t, guard.Write(f.ctx, old, func() error {
		h.Close(f.ctx)
		_, current := f.lock(file, client.LockOptions{})
		next = background(func() error {
			return guard.Write(f.ctx, current, func() error { order = append(order, "next"); return nil })
		})
		// Waiting for a turn is bounded by the caller's context.
		impatient = background(func() error { return guard.Read(f.briefly(), current, work) })
		if err := testenv.Receive(t, impatient); err == nil || errors.Is(err, errWorked) {
			t.Errorf("a read during a write gave %v", err)
		}
		order = append(order, "old")
		return nil
	}))
	check(t, testenv.Receive(t, next))
	equal(t, "the order of the work", order, []string{"old", "next"})
}

func TestAGuardInAnOutageAdmitsNobodyStale(t *testing.T) {
	f := start(t)
	c := f.subject(client.Config{Lease: shortLease})
	guard := c.Guard(file)
	h, old := f.lock(file, client.LockOptions{})
	equal(t, "Write", guard.Write(f.ctx, old, work), errWorked)

	// Until its lease is over the cell cannot end the hold, so the guard needs no network.
	patient := f.subject(client.Config{Lease: api.MaxLease})
	_, other := f.lock(file+"2", client.LockOptions{})
	equal(t, "Write", patient.Guard(file+"2").Write(f.ctx, other, work), errWorked)
	patient.cut()

	c.cut()
	check(t, h.Release(f.ctx))
	current := must(h.Acquire(f.ctx, client.LockOptions{}))(t)
	refused(t, guard.Write(f.briefly(), old, work), api.ErrUnavailable, "unavailable")
	equal(t, "Write, from the cache", patient.Guard(file+"2").Write(f.briefly(), other, work), errWorked)
	waiting := background(func() error { return guard.Write(f.ctx, current, work) })
	c.network.Heal()
	equal(t, "Write", testenv.Receive(t, waiting), errWorked)
	refused(t, guard.Write(f.ctx, old, work), api.ErrStaleSequencer, "not valid")
}
