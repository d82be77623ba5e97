package sim

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/rules"
)

type stage int

const (
	notStarted stage = iota
	underWay
	finished
)

// settle stops the faults. Every call must then be answered and every event
// arrive, every client must get the lock, and once they have all left the store
// must keep nothing of them.
func (w *world) settle() {
	w.logf("the calm begins")
	w.calm = true
	w.await(w.unfinished)
	for _, c := range w.living() {
		c.session.close()
	}
	w.await(w.leftOver)
	m := w.current()
	if m.dead = true; !w.compareWithRestored(m) {
		w.failf("a master restored from the store finds work that %s left undone", m.name)
	}
}

func (w *world) await(pending func() error) {
	for deadline := w.now + patience; ; w.pass(250 * ms) {
		err := pending()
		if err == nil {
			return
		}
		if w.now > deadline {
			w.failf("no progress after %v without a fault: %v", patience, err)
		}
	}
}

func (w *world) unfinished() error {
	var pending error
	for _, c := range w.living() {
		if c.finale == notStarted && c.session != nil && !c.paused() {
			c.takeTheLock()
		}
		if err := c.unfinished(); err != nil {
			pending = err
		}
	}
	return pending
}

// takeTheLock is every client's last task, so no run passes with a cell that does nothing.
func (c *client) takeTheLock() {
	c.finale = underWay
	c.session.open(lockPath, func(h *handle) {
		if h == nil {
			c.finale = notStarted
			return
		}
		h.acquire(exclusive, false, func(granted bool) {
			if c.finale = notStarted; granted {
				c.finale = finished
				h.close()
			}
		})
	})
}

func (c *client) unfinished() error {
	s := c.session
	switch {
	case s == nil || !s.trusted() || c.paused():
		return fmt.Errorf("%s has no safe session", c.name)
	case len(c.calls) > 0:
		return fmt.Errorf("%s has %d calls under way", c.name, len(c.calls))
	case c.finale != finished:
		return fmt.Errorf("%s has not had the lock", c.name)
	}
	for _, h := range s.handles {
		if len(h.owed) > 0 {
			return fmt.Errorf("%s is owed %v on handle %s of %s", c.name, h.owed, h.id, h.path)
		}
	}
	for _, h := range c.w.ledger.handles {
		if h.owner.session == s && (h.owner.closed || h.GetHold().GetSequencer() != h.owner.sequencer) {
			return fmt.Errorf("%s does not know of %v", c.name, h.Handle)
		}
	}
	return nil
}

func (w *world) leftOver() error {
	l := w.ledger
	if m := w.current(); m == nil || m.committing || m.paused() {
		return errors.New("no master is at rest")
	}
	for _, c := range w.living() {
		if len(c.calls) > 0 {
			return fmt.Errorf("%s has not closed its session", c.name)
		}
	}
	for _, key := range slices.Sorted(maps.Keys(w.store.values)) {
		if kind := key[0]; kind == 's' || kind == 'r' || kind == 'h' || kind == 'd' {
			return fmt.Errorf("the store keeps the record %q", key)
		}
	}
	for _, s := range l.subtree(api.Root, l.version()) {
		if s.GetStat().GetEphemeral() || s.GetStat().GetExpiresUnixMs() != 0 {
			return fmt.Errorf("the store keeps %v", s.Change)
		}
	}
	for _, f := range w.followers {
		if f.revision == "" || len(l.between(f.path, f.version, l.version())) > 0 {
			return fmt.Errorf("%s is at version %d of %d", f.name, f.version, l.version())
		}
	}
	return nil
}

// compareWithRestored asks the same of a master that has just stopped, with
// nothing left to commit, and of one that is made from the store. It cannot if
// that one at once finishes something for which the first was waiting.
func (w *world) compareWithRestored(m *master) (compared bool) {
	successor := w.restore(0) // At the start of 1970, so that no file expires.
	if successor.Tick(rules.Now{}); successor.WantsCommit() {
		return false
	}
	if m.asked {
		m.rules.Confirmed(m.last)
	}
	inMemory, restored := w.describe(m.rules, m.last), w.describe(successor, rules.Now{})
	if inMemory != restored {
		w.failf("%s has %+v, and a master restored from the store has %+v", m.name, inMemory, restored)
	}
	w.count("masters compared with their store")
	return true
}

type totals struct{ sessions, handles, nodes, locks, bytes uint64 }

// describe also checks the master's nodes and sequencers against the ledger.
func (w *world) describe(m *rules.Master, now rules.Now) (t totals) {
	l := w.ledger
	answers, wanted := 0, 1
	m.Serve(now, rules.Caller{}, &chubbyv1.StatusRequest{}, func(response proto.Message, err error) {
		s := must[*chubbyv1.StatusResponse](w, response, err)
		t = totals{s.GetSessions(), s.GetHandles(), s.GetNodes(), s.GetLocks(), s.GetStoredBytes()}
		answers++
	})
	for _, sequencer := range w.sequencers[max(0, len(w.sequencers)-recentHolders):] {
		wanted++
		m.Serve(now, rules.Caller{}, &chubbyv1.CheckSequencerRequest{Sequencer: sequencer}, func(response proto.Message, err error) {
			if must[*chubbyv1.CheckSequencerResponse](w, response, err).GetValid() != l.valid(sequencer, l.version()) {
				w.failf("a master and its store differ on sequencer %s", sequencer)
			}
			answers++
		})
	}
	f, err := m.Follow(now, rules.Caller{}, &chubbyv1.FollowRequest{Path: api.Root}, func() {})
	w.expect(err)
	m.TakeConfirm()
	m.Confirmed(now)
	group, _, err := m.Pull(now, f)
	if want := l.subtree(api.Root, l.version()); err != nil || answers != wanted || !sameChanges(group.Changes, want) {
		w.failf("a master gave %d of %d answers and has the nodes %v (%v), and its store has %v", answers, wanted, group.Changes, err, want)
	}
	return t
}
