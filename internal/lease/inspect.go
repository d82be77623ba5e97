package lease

import (
	"iter"
	"time"
)

// Keys returns how many keys are cached or being invalidated.
func (t *Table) Keys() int { return len(t.keys) }

// Cachers yields each key that may be cached, and by how many sessions.
func (t *Table) Cachers() iter.Seq2[Key, int] {
	return func(yield func(Key, int) bool) {
		for key, state := range t.keys {
			if n := len(state.cachers); n > 0 && !yield(key, n) {
				return
			}
		}
	}
}

// Awaited yields, oldest first, each key for which a writer waits for s, and when s was asked to drop it.
func (t *Table) Awaited(s *Session) iter.Seq2[Key, time.Duration] {
	return func(yield func(Key, time.Duration) bool) {
		for _, notices := range [][]notice{s.withheld, s.backlog} {
			for _, n := range notices {
				if n.key != (Key{}) && t.keys[n.key].pins > 0 && !yield(n.key, n.at) {
					return
				}
			}
		}
	}
}

// Absent reports whether the session may still cache what an earlier master gave it.
func (s *Session) Absent() bool { return s.absent }

// Cached returns how many keys the session may be caching.
func (s *Session) Cached() int { return len(s.cached) }

// Sink returns the stream that the session was last renewed on, or nil.
func (s *Session) Sink() Sink { return s.sink }
