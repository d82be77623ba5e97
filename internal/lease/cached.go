package lease

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/chubby/chubby/api/chubbyv1"
)

// MayHold reports whether the session caches key, or has yet to acknowledge its invalidation.
func (s *Session) MayHold(key Key) bool {
	_, cached := s.cached[key]
	names := func(n notice) bool { return n.key == key }
	return cached || slices.ContainsFunc(s.backlog, names) || slices.ContainsFunc(s.withheld, names)
}

// Cache notes that s may cache key, and reports whether it may. It may not while
// a writer waits, so that one round of invalidations is enough (§2.7).
func (t *Table) Cache(now time.Duration, s *Session, key Key) bool {
	if state := t.keys[key]; state != nil && state.pins > 0 {
		return false
	}
	if _, ok := s.cached[key]; ok {
		return true
	}
	if len(s.cached) >= MaxCached {
		for victim := range s.cached {
			t.invalidate(now, s, victim, t.keys[victim])
			break
		}
	}
	state := t.state(key)
	if state.cachers == nil {
		state.cachers = map[*Session]struct{}{}
	}
	if s.cached == nil {
		s.cached = map[Key]struct{}{}
	}
	state.cachers[s], s.cached[key] = struct{}{}, struct{}{}
	return true
}

func (t *Table) invalidate(now time.Duration, s *Session, key Key, state *keyState) {
	delete(state.cachers, s)
	delete(s.cached, key)
	state.unacknowledged++
	n := notice{Notice: &chubbyv1.Notice{}, key: key, at: now}
	if key.Listing {
		n.InvalidateListing = key.Path
	} else {
		n.InvalidateNode = key.Path
	}
	s.queue(n)
}

// invalidateAll goes in a fixed order, so that a simulation repeats from its seed.
func (t *Table) invalidateAll(now time.Duration, key Key, state *keyState) {
	for _, s := range slices.SortedFunc(maps.Keys(state.cachers), func(a, b *Session) int { return cmp.Compare(a.order, b.order) }) {
		t.invalidate(now, s, key, state)
	}
}

func (t *Table) state(key Key) *keyState {
	state := t.keys[key]
	if state == nil {
		state = &keyState{}
		t.keys[key] = state
	}
	return state
}

func (t *Table) tidy(key Key, state *keyState) {
	if len(state.cachers) == 0 && state.unacknowledged == 0 && state.pins == 0 {
		delete(t.keys, key)
	}
}
