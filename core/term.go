package core

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/core/store"
	"github.com/chubby/chubby/internal/admission"
	"github.com/chubby/chubby/internal/partition"
	"github.com/chubby/chubby/internal/stream"
)

const (
	// longestSleep keeps the clock read often enough to notice a stall.
	longestSleep = 100 * time.Millisecond
	// stall is a gap between readings that means the whole process was stopped.
	stall          = time.Second
	quorumEvery    = 200 * time.Millisecond
	quorumPatience = 400 * time.Millisecond
	// turns is how many calls compete for the rules. Renewals need no turn, so they wait for no more than these.
	turns = 4
)

// term runs the rules against the real clock and store for one epoch.
type term struct {
	ctx      context.Context
	resign   context.CancelCauseFunc
	store    *store.Term
	logger   *slog.Logger
	streams  stream.KeepAlives
	groups   stream.Groups
	draining atomic.Bool
	// cutOff means that no quorum has confirmed the epoch lately.
	cutOff atomic.Bool
	// reading is the clock as of the latest input, for writers.
	reading atomic.Int64
	// Each of these wakes one of the term's goroutines.
	commit, confirm round
	rearm           stream.Signal
	// turn is held by a call while it waits for mu and has it.
	turn       chan struct{}
	admission  *admission.Gate
	place      partition.Place
	neighbours neighbours
	spreaders  spreaders

	mu    sync.Mutex
	rules *rules.Master
	clock clock
	// wakeAt is when the timer goroutine will next tell the time.
	wakeAt time.Duration

	meters *meters
	// failOver is how long the cell had no master before this one, or 0 if that is unknown.
	failOver time.Duration
}

// clock is monotonic, but stands still through a stall of the process. That only
// lengthens leases, and spares the clients that could not renew meanwhile.
type clock struct {
	last time.Time
	mono time.Duration
}

func (c *clock) read() rules.Now {
	now := time.Now()
	if passed := now.Sub(c.last); passed < stall {
		c.mono += passed
	}
	c.last = now
	return rules.Now{Mono: c.mono, UnixMs: now.UnixMilli()}
}

// newTerm claims an epoch and loads the cell.
func newTerm(ctx context.Context, resign context.CancelCauseFunc, r *Replica) (*term, error) {
	config := r.config
	claimed, err := r.store.Claim(ctx)
	if err != nil {
		return nil, err
	}
	values, recent, err := claimed.Load(ctx)
	if err != nil {
		return nil, err
	}
	settings := rules.Config{Cell: config.CellName, Epoch: claimed.Epoch, Place: config.place(), QuotaBytes: config.QuotaBytes, Random: rand.Reader, Secure: r.tls != nil, Audit: r.audit.add}
	master, err := rules.New(settings, time.Now().UnixMilli(), values, recent)
	if err != nil {
		return nil, err
	}
	if config.RestoreAdmin != "" {
		master.RestoreAdmin(rules.Now{UnixMs: time.Now().UnixMilli()}, config.RestoreAdmin)
	}
	if r.tls != nil && master.OpenToAll() {
		config.Logger.Warn("the cell has TLS, but anyone may write its root, as before it had; set ACLs to close it")
	}
	return &term{
		ctx: ctx, resign: resign, store: claimed, logger: config.Logger,
		commit: round{due: stream.NewSignal()}, confirm: round{due: stream.NewSignal()}, rearm: stream.NewSignal(), turn: make(chan struct{}, turns), admission: &r.admission,
		rules: master, clock: clock{last: time.Now()},
		place: config.place(), neighbours: r.neighbours, spreaders: newSpreaders(config.place()),
		meters: r.meters, failOver: r.contact.silence(),
	}, nil
}

// do gives the rules one input, and reports whether the term was still going.
// A fault in the rules ends the term and not the process: memory is suspect,
// but what is stored is whole.
func (t *term) do(input func(*rules.Master, rules.Now)) (ok bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ctx.Err() != nil {
		return false
	}
	defer func() {
		if cause := recover(); cause != nil {
			t.logger.Error("the master has a fault and starts again from its store", "panic", cause, "stack", string(debug.Stack()))
			t.meters.faults.Inc()
			t.resign(fmt.Errorf("internal fault: %v", cause))
		}
	}()
	now := t.clock.read()
	t.reading.Store(t.rules.Clock(now))
	input(t.rules, now)
	if t.rules.WantsCommit() {
		t.commit.want(t.rules.CommitAwaited(), t.rules.CommitCallers())
	}
	if t.rules.WantsConfirm() {
		t.confirm.want(t.rules.ConfirmCallers() > 0, t.rules.ConfirmCallers())
	}
	for _, e := range t.rules.TakeErrands() {
		go t.runErrand(e) // It ends with the term.
	}
	t.spreaders.note(t.rules.PolicyEdits())
	if next, set := t.rules.Next(); set && next < t.wakeAt {
		t.rearm.Raise()
	}
	return true
}

// inTurn is do for a client's call, of which there may be a flood.
func (t *term) inTurn(ctx context.Context, input func(*rules.Master, rules.Now)) bool {
	t.admission.Queued.Add(1)
	t.turn <- struct{}{}
	t.admission.Queued.Add(-1)
	defer func() { <-t.turn }()
	admission.Arrived(ctx)
	return t.do(input)
}

// run returns when the term is over.
func (t *term) run() {
	var workers sync.WaitGroup
	workers.Go(func() { t.each(t.commit.due, t.commitBatch) })
	workers.Go(func() { t.each(t.confirm.due, t.confirmEpoch) })
	workers.Go(func() { t.store.Compact(t.ctx) })
	workers.Go(t.watchQuorum)
	for to, edited := range t.spreaders.edited {
		workers.Go(func() { t.spreadPolicy(to, edited) })
	}
	t.keepTime()
	workers.Wait()
}

// each does work whenever it is woken. An error ends the term, because the
// next epoch is what settles a commit of unknown outcome.
func (t *term) each(wake stream.Signal, work func() error) {
	for {
		select {
		case <-t.ctx.Done():
			return
		case <-wake:
		}
		// The first caller's signal puts this goroutine ahead of the others that
		// are ready to run. They go first, and so share the round.
		runtime.Gosched()
		if err := work(); err != nil {
			t.resign(err)
		}
	}
}

func (t *term) commitBatch() error {
	var records []*record.Record
	take := func(m *rules.Master, _ rules.Now) {
		t.commit.begin(m.CommitCallers())
		records = m.TakeBatch()
	}
	if !t.do(take) || records == nil {
		return nil
	}
	started := time.Now()
	if err := t.store.Commit(t.ctx, records); err != nil {
		return fmt.Errorf("a commit failed: %w", err)
	}
	t.meters.commits.Observe(time.Since(started).Seconds())
	t.do(func(m *rules.Master, now rules.Now) {
		m.Committed(now)
		t.commit.end(m.CommitCallers())
	})
	return nil
}

func (t *term) confirmEpoch() error {
	var wanted bool
	take := func(m *rules.Master, _ rules.Now) {
		t.confirm.begin(m.ConfirmCallers())
		wanted = m.TakeConfirm()
	}
	if !t.do(take) || !wanted {
		return nil
	}
	if err := t.store.Confirm(t.ctx); err != nil {
		return fmt.Errorf("the epoch could not be confirmed: %w", err)
	}
	t.do(func(m *rules.Master, now rules.Now) {
		m.Confirmed(now)
		t.confirm.end(m.ConfirmCallers())
	})
	return nil
}

// watchQuorum stops the heartbeats of a master that may have been replaced
// without knowing it, as when its log's disk stalls. Its clients would otherwise
// stay with it while their leases run out at the next one.
func (t *term) watchQuorum() {
	every(t.ctx, quorumEvery, func() {
		late := time.AfterFunc(quorumPatience, func() { t.cutOff.Store(true) })
		err := t.store.Confirm(t.ctx)
		late.Stop()
		t.cutOff.Store(err != nil)
	})
}

func (t *term) keepTime() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-t.ctx.Done():
			return
		case <-timer.C:
		case <-t.rearm:
		}
		t.do(func(m *rules.Master, now rules.Now) {
			m.Tick(now)
			t.wakeAt = now.Mono + longestSleep
			if next, set := m.Next(); set {
				t.wakeAt = min(t.wakeAt, next)
			}
			timer.Reset(t.wakeAt - now.Mono)
		})
	}
}

func (t *term) setDiskFull(reason string) {
	t.do(func(m *rules.Master, _ rules.Now) { m.SetDiskFull(reason) })
}

// drain refuses new calls, lets the commits under way finish, and ends the term.
func (t *term) drain(timeout time.Duration) {
	t.draining.Store(true)
	ctx, cancel := context.WithTimeout(t.ctx, timeout)
	defer cancel()
	_, _ = t.call(ctx, rules.Caller{}, &chubbyv1.IdentifyRequest{}) // Its answer waits for all before it.
	t.resign(errors.New("the replica is handing over"))
}

// answer is what a rules.Reply receives.
type answer struct {
	response proto.Message
	err      error
}

// call serves one unary call.
func (t *term) call(ctx context.Context, caller rules.Caller, request proto.Message) (proto.Message, error) {
	answered := make(chan answer, 1)
	var call *rules.Call
	started := false
	ok := t.inTurn(ctx, func(m *rules.Master, now rules.Now) {
		started = true
		call = m.Serve(now, caller, request, func(response proto.Message, err error) { answered <- answer{response, err} })
	})
	switch {
	case !started:
		return nil, api.Errorf(api.ErrNotMaster, "this replica is no longer the master")
	case !ok:
		return nil, api.Errorf(api.ErrInternal, "the master had an internal fault, and logged it")
	}
	select {
	case a := <-answered:
		return a.response, a.err
	case <-ctx.Done():
		t.inTurn(ctx, func(m *rules.Master, now rules.Now) { m.HangUp(now, call) })
		return nil, status.FromContextError(ctx.Err()).Err()
	case <-t.ctx.Done():
	}
	select {
	case a := <-answered:
		return a.response, a.err
	default:
		return nil, api.Errorf(api.ErrOutcomeUnknown, "this replica ceased to be the master during the call")
	}
}
