package sim

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/internal/timers"
)

const (
	// firstUnixMs is the wall clock at the start of a run, and maxSkew how far a master's is out.
	firstUnixMs = 1_700_000_000_000
	maxSkew     = 50 * ms
)

func unixMs(at time.Duration) int64 { return firstUnixMs + at.Milliseconds() }

// store is etcd as core/store uses it: a batch commits whole, and only in the current epoch.
type store struct {
	epoch   uint64
	values  map[string][]byte
	journal [][]*record.Record
}

func (w *world) commit(epoch uint64, records []*record.Record) bool {
	s := &w.store
	if epoch != s.epoch {
		w.count("commits of deposed masters refused")
		return false
	}
	s.journal = append(s.journal, records)
	for _, r := range records {
		if s.values[r.GetKey()] = r.GetValue(); r.GetDeleted() {
			delete(s.values, r.GetKey())
		}
	}
	w.ledger.commit(records)
	return true
}

// restore makes a master from what is stored.
func (w *world) restore(unixMs int64) *rules.Master {
	journal := w.store.journal
	if w.weather.forgetful {
		journal = journal[max(0, len(journal)-1):]
	}
	config := rules.Config{Cell: "sim", Epoch: w.store.epoch, QuotaBytes: 1 << 20, Random: w.secrets}
	m, err := rules.New(config, unixMs, maps.Clone(w.store.values), slices.Concat(journal...))
	if err != nil {
		w.failf("the store cannot be loaded: %v", err)
	}
	return m
}

// master drives the rules as core's term does.
type master struct {
	process
	epoch uint64
	rules *rules.Master
	skew  time.Duration
	// last is the time of the latest input.
	last  rules.Now
	timer timers.Timer
	// Each is set from when the work is wanted until it is done.
	committing, confirming bool
	// asked is set while the rules wait for a confirmation.
	asked bool
}

// elect has a new master claim the next epoch, unless one is about to.
func (w *world) elect() {
	if w.electing {
		return
	}
	w.electing = true
	gap := w.between(0, pick(w, 20*ms, 500*ms, 1500*ms))
	if len(w.store.values) > 0 && !w.calm && w.chance(0.1) {
		gap = w.between(0, 8*second)
	}
	w.after(gap, func() {
		w.electing = false
		if w.store.epoch++; w.store.epoch > 1 {
			w.count("fail-overs")
		}
		m := &master{process: w.newProcess(fmt.Sprint("master", w.store.epoch)), epoch: w.store.epoch, skew: w.between(-maxSkew, maxSkew)}
		w.logf("%s starts", m.name)
		m.rules = w.restore(unixMs(w.now + m.skew))
		w.masters = append(w.masters, m)
		m.do((*rules.Master).Tick)
	})
}

// current returns the master of the store's epoch, if that runs.
func (w *world) current() *master {
	if n := len(w.masters); n > 0 && w.masters[n-1].epoch == w.store.epoch {
		return w.masters[n-1]
	}
	return nil
}

// locate returns a replica that takes itself for the master, or nil.
func (w *world) locate() *master {
	if len(w.masters) > 0 && w.stormy(0.2) {
		return pick(w, w.masters...)
	}
	return w.current()
}

// depose has another elected while this master runs on, for at most the given time.
func (m *master) depose(unaware time.Duration) {
	m.w.logf("%s is to be deposed", m.name)
	m.w.elect()
	m.after(unaware, func() { m.stop("is no longer the leader") })
}

func (m *master) pause(d time.Duration) {
	if m.paused() {
		return
	}
	m.w.logf("%s is paused for %v", m.name, d)
	m.w.count("masters paused")
	if m.pausedUntil = m.w.now + d; d >= second {
		m.origin += d // As in core, the clock stands still through a stall.
	}
}

func (m *master) stop(why string) {
	w := m.w
	w.logf("%s %s", m.name, why)
	m.dead = true
	if m == w.current() {
		if !m.committing {
			w.compareWithRestored(m)
		}
		w.elect()
	}
	w.masters = slices.DeleteFunc(w.masters, func(other *master) bool { return other == m })
	// A connection is reset at once, or is found to be silent.
	notice := func() time.Duration { return w.between(0, pick(w, 5*ms, 1200*ms)) }
	for _, c := range w.clients {
		if s := c.stream; s != nil && s.master == m {
			c.after(notice(), func() { c.drop(s) })
		}
	}
	for _, f := range w.followers {
		if s := f.stream; s != nil && s.master == m {
			f.after(notice(), func() { f.drop(s) })
		}
	}
}

// do gives the rules one input.
func (m *master) do(input func(*rules.Master, rules.Now)) {
	w := m.w
	m.last = rules.Now{Mono: m.clock(), UnixMs: unixMs(w.now + m.skew)}
	input(m.rules, m.last)
	if !m.committing && m.rules.WantsCommit() {
		m.committing = true
		m.after(w.between(0, ms), m.commit)
	}
	if !m.confirming && m.rules.WantsConfirm() {
		m.confirming = true
		m.after(w.between(0, ms), m.confirm)
	}
	if next, ok := m.rules.Next(); ok {
		m.set(&m.timer, m.trueTime(next), m.tick)
	}
}

func (m *master) tick() { m.do((*rules.Master).Tick) }

// diskDelay is half of the time that the store takes.
func (w *world) diskDelay() time.Duration {
	if w.stormy(0.003) {
		w.count("disk stalls")
		return w.between(0, 3*second)
	}
	return w.between(0, w.weather.disk/2)
}

// commit leaves the batch with the store, where it may land even after this master has gone.
func (m *master) commit() {
	w := m.w
	records := m.rules.TakeBatch()
	if w.stormy(0.003) {
		w.count("commits of unknown outcome")
		m.after(w.diskDelay(), func() { m.stop("had a commit of unknown outcome") })
		w.after(w.between(0, pick(w, ms, second)), func() { w.commit(m.epoch, records) })
		return
	}
	w.after(w.diskDelay(), func() {
		if !w.commit(m.epoch, records) {
			m.refused()
			return
		}
		m.after(w.diskDelay(), func() {
			m.committing = false
			m.do((*rules.Master).Committed)
		})
	})
}

func (m *master) confirm() {
	w := m.w
	m.asked = m.rules.TakeConfirm()
	w.after(w.between(0, 2*ms), func() {
		if m.epoch != w.store.epoch {
			w.count("confirmations of deposed masters refused")
			m.refused()
			return
		}
		m.after(w.latency(), func() {
			m.confirming, m.asked = false, false
			m.do((*rules.Master).Confirmed)
		})
	})
}

// refused ends a deposed master, unless it is cut off and so hears nothing.
func (m *master) refused() {
	if m.w.chance(0.5) {
		m.after(m.w.latency(), func() { m.stop("learns that it was deposed") })
	}
}
