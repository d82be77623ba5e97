package sim

import (
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"runtime/debug"
	"time"

	"github.com/chubby/chubby/internal/lease"
	"github.com/chubby/chubby/internal/timers"
)

const (
	ms     = time.Millisecond
	second = time.Second

	stormLength = 15 * second
	// patience is how long each stage of the calm may take.
	patience = 90 * second
	// maxSteps ends a run in which time has stopped moving.
	maxSteps = 1_000_000
)

// world is one run. Its time is the true time, which no process can read.
type world struct {
	rng     *rand.Rand
	secrets io.Reader
	trace   io.Writer
	tally   tally

	now    time.Duration
	agenda timers.Queue
	steps  int

	weather weather
	calm    bool

	store     store
	ledger    *ledger
	masters   []*master // those that run, oldest first
	electing  bool
	clients   []*client
	followers []*follower
	// sessions are all that a client has ever learned of.
	sessions map[string]*session
	// sequencers are all that a client has ever been given.
	sequencers []string
}

func newWorld(seed uint64, trace io.Writer) *world {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], seed)
	source := rand.NewChaCha8(key)
	w := &world{
		rng:      rand.New(rand.NewPCG(source.Uint64(), source.Uint64())),
		secrets:  source,
		trace:    trace,
		tally:    tally{},
		store:    store{values: map[string][]byte{}},
		sessions: map[string]*session{},
	}
	w.ledger = newLedger(w)
	w.weather = w.drawWeather()
	return w
}

// violation is what a failed check panics with.
type violation string

func (w *world) failf(format string, args ...any) { panic(violation(fmt.Sprintf(format, args...))) }

func (w *world) logf(format string, args ...any) {
	if w.trace != nil {
		fmt.Fprintf(w.trace, "%10.6f %s\n", w.now.Seconds(), fmt.Sprintf(format, args...))
	}
}

func (w *world) count(name string) { w.tally[name]++ }

func (w *world) run() (err error) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case violation:
			err = fmt.Errorf("at %v: %s", w.now, cause)
		default:
			err = fmt.Errorf("at %v: panic: %v\n%s", w.now, cause, debug.Stack())
		}
	}()
	w.logf("weather: %+v", w.weather)
	w.elect()
	for range w.weather.clients {
		w.startClient()
	}
	for range w.rng.IntN(3) {
		w.startFollower()
	}
	w.brew()
	w.pass(stormLength)
	w.settle()
	return nil
}

// pass lets time go by.
func (w *world) pass(d time.Duration) {
	end := w.now + d
	for at, ok := w.agenda.Next(); ok && at <= end; at, ok = w.agenda.Next() {
		w.now = at
		w.agenda.Fire(at)
	}
	w.now = end
}

func (w *world) after(d time.Duration, step func()) { w.agenda.Set(&timers.Timer{}, w.now+d, step) }

func (w *world) chance(p float64) bool { return w.rng.Float64() < p }

func (w *world) between(least, most time.Duration) time.Duration {
	return least + time.Duration(w.rng.Int64N(int64(most-least)+1))
}

func pick[T any](w *world, from ...T) T { return from[w.rng.IntN(len(from))] }

// process is a program with a clock of its own, which may be paused or killed.
type process struct {
	w    *world
	name string
	// rate is how far the clock moves in 1,000 units of true time, from origin.
	rate        int64
	origin      time.Duration
	pausedUntil time.Duration
	dead        bool
}

const fastestRate = 1000 + 10*lease.DriftPercent

func (w *world) newProcess(name string) process {
	return process{w: w, name: name, rate: pick(w, 1000, fastestRate, 1000+w.rng.Int64N(fastestRate-1000+1)), origin: w.now}
}

func (p *process) clock() time.Duration {
	return time.Duration(int64(p.w.now-p.origin) * p.rate / 1000)
}

// trueTime returns when the clock first shows a reading.
func (p *process) trueTime(reading time.Duration) time.Duration {
	return p.origin + time.Duration((int64(reading)*1000+p.rate-1)/p.rate)
}

func (p *process) paused() bool { return p.w.now < p.pausedUntil }

// set runs a step of the process at a true time. Steps that a pause has held up
// run in any order, so a timer may well come after the read that it should have stopped.
func (p *process) set(timer *timers.Timer, at time.Duration, step func()) {
	w := p.w
	w.agenda.Set(timer, max(at, w.now), func() {
		if w.steps++; w.steps > maxSteps {
			w.failf("the run has taken %d steps: %s is spinning", maxSteps, p.name)
		}
		switch {
		case p.dead:
		case p.paused():
			p.set(timer, p.pausedUntil+w.between(0, ms), step)
		default:
			step()
		}
	})
}

func (p *process) after(d time.Duration, step func()) { p.set(&timers.Timer{}, p.w.now+d, step) }
