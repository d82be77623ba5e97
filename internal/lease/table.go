package lease

import (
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
	fire   func()
	absent bool

	sink    Sink
	boundAt int64
	moves   uint32
	// backlog holds the notices after number acknowledged.
	acknowledged uint64
	backlog      []notice
	// withheld holds the acknowledged invalidations that a proxy's clients have yet to act on.
	withheld []notice
	cached   map[Key]struct{}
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

// Add starts a lease. When it runs out, expire is called and must call Remove or SetExpiry.
// A session that may hold a cache from an earlier master is absent: every
// writer waits until it has checked in or gone.
func (t *Table) Add(id string, expiry time.Duration, absent bool, expire func()) *Session {
	t.added++
	s := &Session{id: id, order: t.added, expiry: expiry, absent: absent}
	if absent {
		t.absent++
	}
	// A renewal leaves the timer alone, which moves itself on when it fires.
	s.fire = func() {
		if s.expiry > s.timer.At() {
			t.SetExpiry(s, s.expiry)
			return
		}
		expire()
	}
	t.SetExpiry(s, expiry)
	return s
}

// SetExpiry moves the end of a lease. It is for the caller to know that nothing later has been promised.
func (t *Table) SetExpiry(s *Session, expiry time.Duration) {
	s.expiry = expiry
	t.timers.Set(&s.timer, expiry, s.fire)
}

// Remove ends a lease. Its holder no longer trusts its cache, so no writer waits for it.
func (t *Table) Remove(s *Session) {
	t.timers.Stop(&s.timer)
	t.Restart(s, s.moves)
}

// Restart notes that the session has come from another server with an empty
// cache. Its notices are dropped, and start from 1 again on its next stream.
func (t *Table) Restart(s *Session, moves uint32) {
	t.Forget(s)
	s.backlog, s.acknowledged = nil, 0
	if moves != s.moves {
		s.sink, s.moves = nil, moves
	}
}

// Forget notes that the session's cache is empty. Its notices stay.
func (t *Table) Forget(s *Session) {
	t.checkIn(s)
	for i := range s.backlog {
		t.settle(s.backlog[i].key)
		s.backlog[i].key = Key{}
	}
	for _, n := range s.withheld {
		t.settle(n.key)
	}
	s.withheld = nil
	for key := range s.cached {
		state := t.keys[key]
		delete(state.cachers, s)
		t.tidy(key, state)
	}
	s.cached = nil
}

// Acknowledge acts on a renewal of this epoch, and of the session's latest move, that arrived on sink.
func (t *Table) Acknowledge(s *Session, renewal *chubbyv1.Renewal, sink Sink) {
	t.checkIn(s)
	t.retire(s, renewal.GetAcknowledged(), renewal.GetWithheld())
	if s.Overtaken(renewal) {
		return
	}
	moved := s.sink != sink
	s.sink, s.boundAt = sink, renewal.GetSentAt()
	if moved || renewal.GetExtend() {
		s.send(s.backlog)
	}
}

// Overtaken reports whether a later renewal has come already. One that was
// delayed on an old stream must not draw the session back to it.
func (s *Session) Overtaken(renewal *chubbyv1.Renewal) bool {
	return s.sink != nil && renewal.GetSentAt() < s.boundAt && !renewal.GetTakeOver()
}

// Moves returns the count that the session was last restarted with.
func (s *Session) Moves() uint32 { return s.moves }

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

// retire drops the notices up to a number, but for the withheld invalidations.
func (t *Table) retire(s *Session, upTo uint64, withheld []uint64) {
	done := func(n notice) bool {
		if _, held := slices.BinarySearch(withheld, n.GetNumber()); n.GetNumber() > upTo || held && n.key != (Key{}) {
			return false
		}
		t.settle(n.key)
		return true
	}
	s.withheld = slices.DeleteFunc(s.withheld, done)
	for len(s.backlog) > 0 && s.acknowledged < upTo {
		if !done(s.backlog[0]) {
			s.withheld = append(s.withheld, s.backlog[0])
		}
		s.backlog, s.acknowledged = s.backlog[1:], s.acknowledged+1
	}
	if len(s.backlog) == 0 {
		s.backlog = nil
	}
}

// settle counts one invalidation of a key as done.
func (t *Table) settle(key Key) {
	if key == (Key{}) {
		return
	}
	state := t.keys[key]
	if state.unacknowledged--; state.unacknowledged == 0 {
		t.wake(state.waiting)
		state.waiting = nil
		t.tidy(key, state)
	}
}

// Extend moves the lease on to length from now, and returns how long it now
// lasts. It never reaches more than length past an unacknowledged invalidation,
// so a client cannot hold up a writer by renewing (§2.8). A proxy that withholds
// one gets a length more, so that a dead client does not shorten the others' leases.
func (s *Session) Extend(now, length time.Duration) time.Duration {
	from := now
	if i := slices.IndexFunc(s.backlog, func(n notice) bool { return n.key != Key{} }); i >= 0 {
		from = s.backlog[i].at
	}
	if len(s.withheld) > 0 {
		from = min(from, s.withheld[0].at+length)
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
		update.Session, update.Moves = s.id, s.moves
		s.sink.Send(update)
	}
}
