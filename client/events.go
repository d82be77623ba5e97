package client

import (
	"strings"
	"sync"

	"github.com/chubby/chubby/api/chubbyv1"
)

// EventKind is a kind of event on a handle (§2.5). Kinds are bits, and combine with |.
type EventKind uint32

// The kinds of event.
const (
	ContentsModified EventKind = 1 << chubbyv1.EventKind_EVENT_KIND_CONTENTS_MODIFIED
	ChildAdded       EventKind = 1 << chubbyv1.EventKind_EVENT_KIND_CHILD_ADDED
	ChildRemoved     EventKind = 1 << chubbyv1.EventKind_EVENT_KIND_CHILD_REMOVED
	// ChildModified is a change to a child's contents or metadata.
	ChildModified EventKind = 1 << chubbyv1.EventKind_EVENT_KIND_CHILD_MODIFIED
	// HandleInvalid means that the node was deleted, the session has expired
	// or the caller may no longer read the node.
	HandleInvalid EventKind = 1 << chubbyv1.EventKind_EVENT_KIND_HANDLE_INVALID
	// LockAcquired means that the node's lock has a new holder.
	LockAcquired EventKind = 1 << chubbyv1.EventKind_EVENT_KIND_LOCK_ACQUIRED
	// LockConflict tells a holder that another handle has asked for the lock.
	LockConflict EventKind = 1 << chubbyv1.EventKind_EVENT_KIND_LOCK_CONFLICT
	// MasterFailedOver is for information: no event is lost in a fail-over.
	MasterFailedOver EventKind = 1 << 31
	// AllEvents is every kind.
	AllEvents = ContentsModified | ChildAdded | ChildRemoved | ChildModified | HandleInvalid | LockAcquired | LockConflict | MasterFailedOver
)

func (k EventKind) String() string {
	var names []string
	for _, kind := range k.wire() {
		names = append(names, strings.ToLower(strings.TrimPrefix(kind.String(), "EVENT_KIND_")))
	}
	if k&MasterFailedOver != 0 {
		names = append(names, "master_failed_over")
	}
	return strings.Join(names, "|")
}

func (k EventKind) wire() []chubbyv1.EventKind {
	var kinds []chubbyv1.EventKind
	for kind := chubbyv1.EventKind_EVENT_KIND_CONTENTS_MODIFIED; kind <= chubbyv1.EventKind_EVENT_KIND_LOCK_CONFLICT; kind++ {
		if k&(1<<kind) != 0 {
			kinds = append(kinds, kind)
		}
	}
	return kinds
}

// Event tells of a change. A read made after it sees that change or a later one.
type Event struct {
	Kind EventKind
	// Child is the child's name, in a child event. It is empty if the subscriber
	// must list the directory again, as when it has fallen far behind.
	Child string
}

// SessionEventKind is a kind of event on a session (§2.8).
type SessionEventKind string

const (
	// SessionJeopardy means that the lease ran out with no word from the cell.
	// Locks may be lost, the cache is off, and calls wait.
	SessionJeopardy SessionEventKind = "jeopardy"
	// SessionSafe means that the session survived a jeopardy, with all that it held.
	SessionSafe SessionEventKind = "safe"
	// SessionExpired means that the session's handles and locks are gone.
	SessionExpired SessionEventKind = "expired"
	// SessionFailedOver means that the session has moved to a new master.
	SessionFailedOver SessionEventKind = "failed_over"
)

// SessionEvent tells what has happened to the session with one cell.
type SessionEvent struct {
	Kind SessionEventKind
	// Cell is "local", or the other cell's name.
	Cell string
	// Partition is 0 unless the cell has several, each with a session of its own.
	Partition int
}

// maxQueuedEvents is how many events wait for slow callbacks before like ones are merged.
const maxQueuedEvents = 8192

// eventKey is equal for events that may be merged.
type eventKey struct {
	remote  *remote
	kind    EventKind
	session SessionEvent
}

type queuedEvent struct {
	key  eventKey
	call func()
}

// dispatcher runs the application's callbacks in order, so that a slow one
// never holds up a lease. Its goroutine lives while there is something to run.
type dispatcher struct {
	mu      sync.Mutex
	running bool
	queue   []queuedEvent
	// overflow comes after queue, with the latest event of each key.
	overflow []queuedEvent
	merged   map[eventKey]bool
}

// crowded reports whether an event posted now may be merged with another.
func (d *dispatcher) crowded() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return len(d.queue) >= maxQueuedEvents
}

func (d *dispatcher) post(key eventKey, call func()) { d.add(queuedEvent{key, call}, d.crowded()) }

func (d *dispatcher) add(event queuedEvent, merge bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case !merge:
		d.queue = append(d.queue, event)
	case !d.merged[event.key]:
		if d.merged == nil {
			d.merged = map[eventKey]bool{}
		}
		d.merged[event.key] = true
		d.overflow = append(d.overflow, event)
	case event.key.remote == nil:
		// The order of session events matters: the last one says how things stand.
		kept := d.overflow[:0]
		for _, other := range d.overflow {
			if other.key != event.key {
				kept = append(kept, other)
			}
		}
		kept = append(kept, event)
		d.overflow = kept
	}
	if !d.running {
		d.running = true
		go d.run()
	}
}

func (d *dispatcher) run() {
	for {
		d.mu.Lock()
		events := append(d.queue, d.overflow...) //nolint:gocritic // Both are given up on the next line.
		d.queue, d.overflow, d.merged = nil, nil, nil
		d.running = len(events) > 0
		d.mu.Unlock()
		if len(events) == 0 {
			return
		}
		for _, event := range events {
			event.call()
		}
	}
}
