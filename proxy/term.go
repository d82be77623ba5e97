package proxy

import (
	"context"
	"errors"
	"time"

	"google.golang.org/grpc/status"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/lease"
	"github.com/chubby/chubby/internal/link"
	"github.com/chubby/chubby/internal/stream"
	"github.com/chubby/chubby/internal/wait"
)

const (
	// carrierLease is how much longer than its own lease a client's session lasts if it dies with its proxy.
	carrierLease = 4 * time.Second
	// termRetry is the pause after a term that could not begin.
	termRetry = 200 * time.Millisecond
	// complainAfter is how long the proxy looks for the master before it says what is wrong.
	complainAfter = time.Second
)

// term is the life of one connection to the master, or to a parent that stands
// for it. Clients' streams and calls end with it, and they come back or move on.
// So nothing that is lost between two terms needs to be sent again from here.
type term struct {
	part    *part
	master  *link.Master
	ctx     context.Context
	end     context.CancelCauseFunc
	streams stream.KeepAlives

	// carrier is the proxy's own session, whose lease stands for those of its clients.
	carrierID string
	carrier   *lease.View
	// granted is closed when the carrier has been renewed, and so the master knows who carries that.
	granted chan struct{}
	relays  relays
	// changesWanted wakes followChanges.
	changesWanted stream.Signal
	syncs         syncs
}

var errNoTerm = api.Errorf(api.ErrNotMaster, "this proxy is not in touch with the master")

func (p *part) currentTerm() (*term, error) {
	if t := p.term.Load(); t != nil && t.ctx.Err() == nil {
		return t, nil
	}
	return nil, errNoTerm
}

func (p *part) runTerms(ctx context.Context) {
	for ctx.Err() == nil {
		m, err := p.home.Master(ctx, complainAfter)
		if err == nil {
			err = p.serveTerm(ctx, m)
		}
		p.do(func() { p.trouble = err })
		if refusal := api.KindOf(err); refusal != api.ErrUnavailable && refusal != api.ErrNotMaster {
			wait.For(ctx, termRetry)
		}
	}
}

// serveTerm returns why the term has ended, or could not begin.
func (p *part) serveTerm(ctx context.Context, m *link.Master) error {
	t := &term{part: p, master: m, granted: make(chan struct{}), relays: relays{}, changesWanted: stream.NewSignal()}
	t.ctx, t.end = context.WithCancelCause(ctx)
	defer t.end(nil)
	p.workers.Go(func() {
		select {
		case <-m.Done():
			t.end(api.Errorf(api.ErrUnavailable, "the connection to the master is lost"))
		case <-t.ctx.Done():
		}
	})
	if err := t.createCarrier(); err != nil {
		return err
	}
	defer t.closeCarrier()
	for waiting := true; waiting; {
		select {
		case <-t.granted:
			waiting = false
		case <-t.ctx.Done():
			return context.Cause(t.ctx)
		case <-time.After(tickEvery):
			p.do(t.tick)
		}
	}
	p.do(func() {
		p.term.Store(t)
		p.restartLeases()
		announce(&p.news)
	})
	p.workers.Go(t.followChanges)
	p.reportHealth()
	p.config.Logger.Info("in touch with the master", "partition", p.index, "epoch", m.Epoch, "through_a_parent", m.Proxy != 0)
	every(t.ctx, relaySweep, func() { p.do(func() { t.relays.sweep(p.now) }) })
	p.do(func() { p.term.Store(nil) })
	p.reportHealth()
	if ctx.Err() == nil {
		p.config.Logger.Warn("out of touch with the master", "partition", p.index, "reason", context.Cause(t.ctx))
	}
	return context.Cause(t.ctx)
}

func (t *term) createCarrier() error {
	p := t.part
	ctx, cancel := context.WithTimeout(t.ctx, carrierLease)
	defer cancel()
	// Asked first, since the cell refuses it to a principal that may not be a proxy.
	if _, err := t.master.Read(ctx, &chubbyv1.ReadRequest{}); err != nil {
		return refusalBy(ctx, t.master, err)
	}
	sentAt := time.Since(p.started)
	created, err := t.master.CreateSession(ctx, &chubbyv1.CreateSessionRequest{LeaseMs: carrierLease.Milliseconds(), Replaces: "the last carrier"})
	if err != nil {
		return refusalBy(ctx, t.master, err)
	}
	p.do(func() { t.carrierID, t.carrier = created.GetSession(), lease.NewView(created, sentAt, 0, noCache{}) })
	p.home.Add(t.carrierID, t)
	return nil
}

// closeCarrier leaves the session to run out. Its connection goes too, or a
// late answer about this carrier could be taken for one about the next.
func (t *term) closeCarrier() {
	t.part.home.Remove(t.carrierID)
	t.master.Drop(errNoTerm)
}

// refusalBy returns the error of a call of the proxy's own, and leaves a server that can no longer answer.
func refusalBy(ctx context.Context, m *link.Master, err error) error {
	refusal := api.FromGRPC(err)
	if refusal != nil && refusal.Kind != api.ErrNotMaster && refusal.Kind != api.ErrOutcomeUnknown {
		return refusal
	}
	if !errors.Is(ctx.Err(), context.Canceled) {
		m.Drop(err)
	}
	return api.Errorf(api.ErrUnavailable, "the master does not answer: %s", status.Convert(err).Message())
}

func (t *term) tick() {
	if renewal := t.carrier.Tick(t.part.now); renewal != nil {
		t.part.home.Post(renewal)
	}
	if t.carrier.State() != lease.Safe {
		t.end(api.Errorf(api.ErrUnavailable, "the proxy's own lease has run out"))
	}
}

// carries reports whether the proxy may now grant leases to the sessions that the master has let it carry.
func (t *term) carries() bool { return t.ctx.Err() == nil && t.carrier.Trusted(t.part.now) }

// Attach implements link.Session. A carrier stays with its connection, and ends with it.
func (t *term) Attach(uint64) {
	t.part.do(func() {
		t.carrier.RenewBy(0)
		t.tick()
	})
}

// Receive implements link.Session.
func (t *term) Receive(epoch uint64, update *chubbyv1.SessionUpdate) {
	t.part.do(func() {
		t.carrier.Receive(t.part.now, epoch, update)
		if update.GetLeaseMs() > 0 && !isClosed(t.granted) {
			close(t.granted)
		}
	})
}

type noCache struct{}

func (noCache) InvalidateNode(string)    {}
func (noCache) InvalidateListing(string) {}
func (noCache) InvalidateRights(string)  {}
func (noCache) Flush()                   {}
