package lease

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/timers"
)

const (
	// MaxCached is the most keys that one session is known to cache. Past it,
	// each new one costs the session an invalidation of another.
	MaxCached = 1 << 18
	// maxBacklog unacknowledged notices make a session Full.
	maxBacklog = 4096
	// These two keep an update well under the largest message.
	eventsPerNotice  = 1000
	noticesPerUpdate = 8
)

// Key names what one invalidation drops: all that is known of a node, or a directory's listing.
type Key struct {
	Path    string
	Listing bool
}

// Sink is a session's stream. Send must not block, and may lose the update.
type Sink interface {
	Send(*chubbyv1.SessionUpdate)
}

// Table holds the leases that one master has granted, and what each session may be caching.
type Table struct {
	timers *timers.Queue
	keys   map[Key]*keyState
	added  uint64
	// absent counts the sessions that may still cache what an earlier master gave them.
	absent  int
	stalled []*Writer
	ready   []*Writer
}

// Session is one lease in a Table.
type Session struct {
	id     string
	order  uint64
	expiry time.Duration
	timer  timers.Timer
	absent bool

	sink    Sink
	boundAt int64
	// backlog holds the notices after number acknowledged.
	acknowledged uint64
	backlog      []notice
	cached       map[Key]struct{}
}

type notice struct {
	*chubbyv1.Notice
	// key is set for an invalidation, which was issued at the time at.
	key Key
	at  time.Duration
}

// keyState exists while anyone caches a key, owes an acknowledgement for it, or waits to change it.
type keyState struct {
	cachers        map[*Session]struct{}
	unacknowledged int
	pins           int
	waiting        []*Writer
}

// NewTable returns an empty table whose deadlines go in the given queue.
func NewTable(queue *timers.Queue) *Table {
	return &Table{timers: queue, keys: map[Key]*keyState{}}
}

// Add starts a lease. When it runs out, expire is called and must call Remove.
// A session that may hold a cache from an earlier master is absent: every
// writer waits until it has checked in or gone.
func (t *Table) Add(id string, expiry time.Duration, absent bool, expire func()) *Session {
	t.added++
	s := &Session{id: id, order: t.added, expiry: expiry, absent: absent}
	if absent {
		t.absent++
	}
	// A renewal leaves the timer alone, which moves itself on when it fires.
	var arm func()
	arm = func() {
		at := s.expiry
		t.timers.Set(&s.timer, at, func() {
			if s.expiry > at {
				arm()
				return
			}
			expire()
		})
	}
	arm()
	return s
}

// Remove ends a lease. Its holder no longer trusts its cache, so no writer waits for it.
func (t *Table) Remove(s *Session) {
	t.timers.Stop(&s.timer)
	t.checkIn(s)
	t.retire(s, len(s.backlog))
	for key := range s.cached {
		state := t.keys[key]
		delete(state.cachers, s)
		t.tidy(key, state)
	}
	s.cached = nil
}

// Acknowledge acts on a renewal of this epoch that arrived on sink.
func (t *Table) Acknowledge(s *Session, renewal *chubbyv1.Renewal, sink Sink) {
	t.checkIn(s)
	if n := renewal.GetAcknowledged(); n > s.acknowledged {
		t.retire(s, int(min(n-s.acknowledged, uint64(len(s.backlog)))))
	}
	// A renewal that was delayed on an old stream must not draw the session back to it.
	if s.sink != nil && renewal.GetSentAt() < s.boundAt && !renewal.GetTakeOver() {
		return
	}
	moved := s.sink != sink
	s.sink, s.boundAt = sink, renewal.GetSentAt()
	if moved || renewal.GetExtend() {
		s.send(s.backlog)
	}
}

func (t *Table) checkIn(s *Session) {
	if !s.absent {
		return
	}
	s.absent = false
	if t.absent--; t.absent == 0 {
		t.wake(t.stalled)
		t.stalled = nil
	}
}

// retire drops the session's first n notices.
func (t *Table) retire(s *Session, n int) {
	for _, done := range s.backlog[:n] {
		if done.key == (Key{}) {
			continue
		}
		state := t.keys[done.key]
		if state.unacknowledged--; state.unacknowledged == 0 {
			t.wake(state.waiting)
			state.waiting = nil
			t.tidy(done.key, state)
		}
	}
	s.acknowledged += uint64(n)
	if s.backlog = s.backlog[n:]; len(s.backlog) == 0 {
		s.backlog = nil
	}
}

// Extend moves the lease on to length from now, and returns how long it now
// lasts. It never reaches more than length past an unacknowledged invalidation,
// so a client cannot hold up a writer by renewing (§2.8).
func (s *Session) Extend(now, length time.Duration) time.Duration {
	from := now
	if i := slices.IndexFunc(s.backlog, func(n notice) bool { return n.key != Key{} }); i >= 0 {
		from = s.backlog[i].at
	}
	s.expiry = max(s.expiry, from+length)
	return s.expiry - now
}

// Expiry returns when the lease ends.
func (s *Session) Expiry() time.Duration { return s.expiry }

// Full reports whether the session is too far behind to be given more events.
func (s *Session) Full() bool { return len(s.backlog) >= maxBacklog }

// Notify queues events. Once they have arrived, the session has every event up to cursor.
func (s *Session) Notify(events []*chubbyv1.Event, cursor uint64) {
	for len(events) > eventsPerNotice {
		s.queue(notice{Notice: &chubbyv1.Notice{Events: events[:eventsPerNotice]}})
		events = events[eventsPerNotice:]
	}
	s.queue(notice{Notice: &chubbyv1.Notice{Events: events, EventCursor: cursor}})
}

func (s *Session) queue(n notice) {
	n.Number = s.acknowledged + uint64(len(s.backlog)) + 1
	s.backlog = append(s.backlog, n)
	s.send(s.backlog[len(s.backlog)-1:])
}

func (s *Session) send(notices []notice) {
	for chunk := range slices.Chunk(notices, noticesPerUpdate) {
		update := &chubbyv1.SessionUpdate{}
		for _, n := range chunk {
			update.Notices = append(update.Notices, n.Notice)
		}
		s.Send(update)
	}
}

// Send addresses an update to the session and sends it, if the session has a stream.
func (s *Session) Send(update *chubbyv1.SessionUpdate) {
	if s.sink != nil {
		update.Session = s.id
		s.sink.Send(update)
	}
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
