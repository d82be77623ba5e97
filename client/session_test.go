package client_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

func TestJeopardyThenSafeKeepsEverything(t *testing.T) {
	f := start(t)
	c := f.subject(client.Config{Lease: shortLease})
	h := must(c.Open(f.ctx, file, client.OpenOptions{Write: true, Create: client.MustCreate, Ephemeral: true}))(t)
	sequencer := must(h.Acquire(f.ctx, client.LockOptions{Contents: []byte("held")}))(t)
	must(c.ReadFile(f.ctx, file))(t)
	safe, stop, err := h.WhileSafe(f.ctx)
	check(t, err)
	defer stop()

	f.cell.Stop(0)
	c.expect(client.SessionJeopardy)
	testenv.Receive(t, safe.Done())
	refused(t, context.Cause(safe), api.ErrUnavailable, "jeopardy")
	check(t, h.Held().Err())
	equal(t, "Connected", c.Connected(), false)
	// Nothing comes from the cache, and a call that was never sent has a known outcome.
	for _, err := range []error{errOf(c.ReadFile(f.briefly(), file)), errOf(h.GetSequencer(f.briefly())), errOf(h.SetContents(f.briefly(), nil))} {
		refused(t, err, api.ErrUnavailable, "jeopardy")
		equal(t, "the error is the context's too", errors.Is(err, context.DeadlineExceeded), true)
	}
	patient := background(func() error { return errOf(h.CompareAndSetContents(f.ctx, 2, []byte("waited"))) })

	f.cell.Restart(0)
	c.expect(client.SessionFailedOver, client.SessionSafe)
	check(t, testenv.Receive(t, patient))
	equal(t, "the sequencer", must(h.GetSequencer(f.ctx))(t), sequencer)
	equal(t, "its validity", must(f.other.CheckSequencer(f.ctx, sequencer))(t), true)
	equal(t, "the contents", must(c.ReadFile(f.ctx, file))(t).Contents, "waited")
}

func TestAfterExpiryEveryCallOnAHandleFails(t *testing.T) {
	t.Parallel()
	for name, grace := range map[string]time.Duration{"when the cell says so": 0, "when the grace period is over": 3 * time.Second} {
		t.Run(name, func(t *testing.T) {
			f := start(t)
			c, ctx := f.subject(client.Config{Lease: shortLease, Grace: grace}), f.ctx
			events := make(chan client.Event, 10)
			holder := must(c.Open(ctx, file, client.OpenOptions{
				Write: true, ChangeACL: true, Create: client.MustCreate, Events: client.HandleInvalid, OnEvent: func(e client.Event) { events <- e },
			}))(t)
			sequencer := must(holder.Acquire(ctx, client.LockOptions{}))(t)
			held, reader := holder.Held(), must(c.Open(ctx, file, client.OpenOptions{}))(t)
			must(reader.GetContentsAndStat(ctx))(t)

			c.cut()
			c.expect(client.SessionJeopardy)
			waiting := background(func() error { return errOf(reader.GetStat(ctx)) })
			if grace == 0 {
				f.awaitCount("sessions", 0)
				c.network.Heal()
			}
			c.expect(client.SessionExpired)
			equal(t, "the handle's event", testenv.Receive(t, events).Kind, client.HandleInvalid)
			refused(t, testenv.Receive(t, waiting), api.ErrSessionExpired, "expired")
			refused(t, context.Cause(held), api.ErrSessionExpired, "expired")

			// The client goes on with a new session and a warm cache, which revive no handle.
			c.network.Heal()
			testenv.Eventually(t, func() error { return errOf(c.ReadFile(ctx, file)) })
			for _, h := range []client.Handle{holder, reader} {
				for _, err := range []error{
					errOf(h.GetContentsAndStat(ctx)), errOf(h.GetStat(ctx)), errOf(h.ReadDir(ctx)),
					errOf(h.SetContents(ctx, nil)), errOf(h.SetACL(ctx, client.ACL{})), h.Delete(ctx),
					errOf(h.Acquire(ctx, client.LockOptions{})), errOf(h.TryAcquire(ctx, client.LockOptions{})), h.Release(ctx),
					errOf(h.GetSequencer(ctx)), h.SetSequencer(ctx, sequencer),
				} {
					refused(t, err, api.ErrSessionExpired, "expired")
				}
				equal(t, "SafeUntil", h.SafeUntil(), time.Time{})
				h.Close(ctx)
			}
			// Work that is still under the lost hold's context ends too.
			late := background(func() error { return errOf(c.WriteFile(held, file, nil)) })
			refused(t, testenv.Receive(t, late), api.ErrCanceled, "")
		})
	}
}

func TestAnIdleSessionIsClosedUnseen(t *testing.T) {
	f := start(t)
	c := f.subject(client.Config{Lease: api.MaxLease, IdleTimeout: 200 * time.Millisecond})
	refused(t, errOf(c.ReadFile(f.ctx, file)), api.ErrNotFound, "does not exist")
	f.awaitCount("sessions", 0)
	f.write(file, "new")
	equal(t, "the contents", must(c.ReadFile(f.ctx, file))(t).Contents, "new")

	// A handle keeps its session while another client's comes and goes.
	h := must(c.Open(f.ctx, file, client.OpenOptions{}))(t)
	must(f.subject(client.Config{IdleTimeout: 600 * time.Millisecond}).Stat(f.ctx, file))(t)
	f.awaitCount("sessions", 2)
	must(h.GetContentsAndStat(f.ctx))(t)
	h.Close(f.ctx)
	f.awaitCount("sessions", 1)
	equal(t, "the session events", len(c.session), 0)
}

func TestAFailOverIsAnEventAndNoMore(t *testing.T) {
	t.Parallel()
	f := on(t, chubbytest.StartReplicas(t, 3))
	c, events := f.subject(client.Config{Lease: api.MaxLease}), make(chan client.Event, 100)
	h := must(c.Open(f.ctx, file, client.OpenOptions{
		Write: true, Create: client.MustCreate, Events: client.MasterFailedOver | client.ContentsModified, OnEvent: func(e client.Event) { events <- e },
	}))(t)
	sequencer := must(h.Acquire(f.ctx, client.LockOptions{}))(t)
	f.cell.Stop(f.cell.Master())
	c.expect(client.SessionFailedOver)
	equal(t, "the handle's event", testenv.Receive(t, events).Kind, client.MasterFailedOver)
	f.write(file, "after")
	for testenv.Receive(t, events).Kind != client.ContentsModified {
		continue
	}
	equal(t, "the sequencer's validity", must(c.CheckSequencer(f.ctx, sequencer))(t), true)
}

func TestASlowCallbackHoldsUpNoWriterAndMissesNoNews(t *testing.T) {
	const commits = 10
	f := startAlone(t)
	check(t, f.other.Mkdir(f.ctx, file))
	c, resume, events := f.cell.Client(t), make(chan struct{}), make(chan client.Event, commits*api.MaxCommitItems)
	must(c.Open(f.ctx, file, client.OpenOptions{Events: client.ChildAdded, OnEvent: func(e client.Event) {
		select {
		case <-resume:
		case <-f.ctx.Done():
		}
		events <- e
	}}))(t)
	for i := range commits {
		must(f.other.Commit(f.ctx, manyFiles(file, i*api.MaxCommitItems, api.MaxCommitItems)))(t)
	}
	// The write waits for an invalidation that follows every event.
	must(c.Stat(f.ctx, file+"/0"))(t)
	f.write(file+"/0", "")
	close(resume)
	// The queue is bounded, so the last event says to list the directory again.
	for testenv.Receive(t, events).Child != "" {
		continue
	}
}
