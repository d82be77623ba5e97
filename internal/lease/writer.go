package lease

import "time"

// Writer is a change that may have to wait for caches to be emptied.
type Writer struct {
	// Retry tries the change again, from the start: anything may have happened meanwhile.
	Retry func()

	pinned   map[Key]struct{}
	queued   bool
	finished bool
}

// Clear reports whether no cache can hold any of keys, so that w may change
// them at once. Otherwise it sends the invalidations, keeps the keys from being
// cached until Finish, and has Ready return w when it is worth trying again.
func (t *Table) Clear(now time.Duration, w *Writer, keys []Key) bool {
	var blocker *keyState
	for _, key := range keys {
		if state := t.keys[key]; state != nil {
			t.invalidateAll(now, key, state)
			if state.unacknowledged > 0 {
				blocker = state
			}
		}
	}
	switch {
	case t.absent > 0:
		t.stalled = append(t.stalled, w)
	case blocker != nil:
		blocker.waiting = append(blocker.waiting, w)
	default:
		return true
	}
	if w.pinned == nil {
		w.pinned = map[Key]struct{}{}
	}
	for _, key := range keys {
		if _, ok := w.pinned[key]; !ok {
			w.pinned[key] = struct{}{}
			t.state(key).pins++
		}
	}
	return false
}

// Finish says that w has been made or given up.
func (t *Table) Finish(w *Writer) {
	for key := range w.pinned {
		state := t.keys[key]
		state.pins--
		t.tidy(key, state)
	}
	w.pinned, w.finished, w.Retry = nil, true, nil
}

// Schedule has Ready return w.
func (t *Table) Schedule(w *Writer) {
	if !w.queued {
		w.queued = true
		t.ready = append(t.ready, w)
	}
}

func (t *Table) wake(writers []*Writer) {
	for _, w := range writers {
		t.Schedule(w)
	}
}

// Ready returns the next writer to try again, in the order in which they were woken, or nil.
func (t *Table) Ready() *Writer {
	for len(t.ready) > 0 {
		w := t.ready[0]
		t.ready[0], t.ready = nil, t.ready[1:]
		if w.queued = false; !w.finished {
			return w
		}
	}
	return nil
}
