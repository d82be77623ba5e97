package client

import (
	"context"
	"sync"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/cache"
	"github.com/chubby/chubby/internal/link"
)

// Creation says whether [Client.Open] creates the node.
type Creation uint8

// The values match the protocol's.
const (
	MustExist Creation = iota
	MayCreate
	MustCreate
)

// NoLockDelay is the lock-delay that frees a failed holder's lock as soon as its lease is over.
const NoLockDelay time.Duration = -1

// OpenOptions are the options of [Client.Open]. The zero value opens an existing node for reading.
type OpenOptions struct {
	// Write allows writing, deleting and locking.
	Write bool
	// ChangeACL allows [Handle.SetACL].
	ChangeACL bool
	// LockDelay is how long others are kept from the lock after this holder
	// has failed (§2.4). Zero means 5 s, and the most is 60 s.
	LockDelay time.Duration
	// Events are the kinds that OnEvent is called for. All callbacks of a
	// client run in order on one goroutine. They may call the client.
	Events  EventKind
	OnEvent func(Event)

	Create Creation
	// Parents creates missing ancestors, as permanent directories.
	Parents bool
	// Directory and the fields after it apply only if the node is created.
	Directory bool
	// Ephemeral has the node deleted when no handle has it open and it has no children.
	Ephemeral bool
	Contents  []byte
	// ACL names that are empty are inherited from the parent.
	ACL ACL
}

// plain reports whether such a handle on a permanent node needs no state at the master.
func (o *OpenOptions) plain() bool {
	return !o.Write && !o.ChangeACL && o.Events == 0 && o.OnEvent == nil && o.Create == MustExist
}

// Open returns a handle on the node's current instance. Opening a permanent
// node again for reading alone is answered from the cache.
func (c *Client) Open(ctx context.Context, path string, options OpenOptions) (Handle, error) {
	if p, ok := c.known(path); ok && options.plain() {
		if s := p.cacher(cache.Stat); s != nil {
			if h, done, err := openPlain(s, p, s.hit(cache.Stat, p.rest)); done {
				return h, err
			}
		}
	}
	return c.openUncached(ctx, path, options)
}

func (c *Client) openUncached(ctx context.Context, path string, options OpenOptions) (Handle, error) {
	request, err := options.wire()
	if err != nil {
		return Handle{}, err
	}
	p, err := c.route(ctx, path)
	if err != nil {
		return Handle{}, err
	}
	request.Path = p.wire()
	return withParents(ctx, p, options.Parents && options.Create != MustExist, func() (Handle, error) {
		return withSessionAt(ctx, p, func(s *session) (Handle, error) {
			if options.plain() {
				e, err := s.read(ctx, query{place: p, kind: cache.Stat})
				if err != nil {
					return Handle{}, err
				}
				if h, done, err := openPlain(s, p, e); done {
					return h, err
				}
			}
			r := &remote{events: options.Events, onEvent: options.OnEvent}
			if children := p.among(p.cell.partsSoFar(), cache.Listing); children != s.part && options.Events&childEvents != 0 {
				return openWithTwin(ctx, s, children, p, request, r)
			}
			return openRemote(ctx, s, p, request, r)
		})
	})
}

// openPlain makes a handle from a node's metadata, if e is that and it is enough.
// A handle on an ephemeral node keeps the node alive, so the master must know of it.
func openPlain(s *session, p place, e *entry) (h Handle, done bool, err error) {
	switch {
	case e == nil || e.file.Stat.Ephemeral:
		return Handle{}, false, nil
	case e.absent != nil:
		return Handle{}, true, e.absent
	case !s.enter():
		return Handle{}, false, nil
	}
	return newHandle(opened{place: p, session: s, instance: e.file.Stat.Instance}), true, nil
}

func (o *OpenOptions) wire() (*chubbyv1.OpenRequest, error) {
	delay := o.LockDelay
	switch delay {
	case 0:
		delay = api.DefaultLockDelay
	case NoLockDelay:
		delay = 0
	}
	if err := api.CheckLockDelay(delay); err != nil {
		return nil, err
	}
	if (o.Events == 0) != (o.OnEvent == nil) {
		return nil, api.Errorf(api.ErrInvalid, "Events and OnEvent must be given together")
	}
	acl, err := o.ACL.wire()
	if err != nil {
		return nil, err
	}
	return &chubbyv1.OpenRequest{
		Write:       o.Write,
		ChangeAcl:   o.ChangeACL,
		Events:      o.Events.wire(),
		LockDelayMs: (delay + time.Millisecond - 1).Milliseconds(),
		Creation:    chubbyv1.Creation(o.Create),
		Directory:   o.Directory,
		Ephemeral:   o.Ephemeral,
		Contents:    o.Contents,
		Acl:         acl,
	}, api.CheckContents(o.Contents)
}

// remote is a handle's counterpart at the master.
type remote struct {
	id        string
	tag       uint64
	ephemeral bool
	directory bool
	events    EventKind
	onEvent   func(Event)
	// valid ends when the handle is closed, its node is deleted or its session ends.
	valid      context.Context
	invalidate context.CancelCauseFunc
	// toldInvalid belongs to the session's mutex.
	toldInvalid bool

	mu        sync.Mutex
	sequencer api.Sequencer
	// held ends with the hold that sequencer describes.
	held    context.Context
	endHold context.CancelCauseFunc
	// settled is closed once the master has seen the last Release or withdrawn Acquire.
	settled <-chan struct{}
}

func openRemote(ctx context.Context, s *session, p place, request *chubbyv1.OpenRequest, r *remote) (Handle, error) {
	r.valid, r.invalidate = context.WithCancelCause(s.alive)
	// Listed before the call, since an event may arrive before the reply.
	s.mu.Lock()
	s.lastTag++
	r.tag = s.lastTag
	s.remotes[r.tag] = r
	s.mu.Unlock()
	reply, withdrawn, err := once(ctx, s, func(m *link.Master, call *chubbyv1.Call) (*chubbyv1.OpenResponse, error) {
		request.Call, request.Tag = call, r.tag
		return m.Open(ctx, request)
	})
	if err != nil {
		s.forget(r)
		if withdrawn != nil && request.GetCreation() != chubbyv1.Creation_CREATION_UNSPECIFIED {
			err = outcomeUnknown(ctx, err)
		}
		return Handle{}, err
	}
	r.id, r.ephemeral, r.directory = reply.GetHandle(), reply.GetStat().GetEphemeral(), reply.GetStat().GetDirectory()
	s.enter()
	return newHandle(opened{place: p, session: s, instance: reply.GetStat().GetInstance(), created: reply.GetCreated(), remote: r}), nil
}

func (s *session) forget(r *remote) {
	r.invalidate(errHandleClosed)
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.remotes, r.tag)
}

var errDeleted = api.Errorf(api.ErrStaleHandle, "the handle's node has been deleted")

// receive is deliver for the cell's own events.
func (r *remote) receive(s *session, event *chubbyv1.Event) {
	if event.GetKind() != chubbyv1.EventKind_EVENT_KIND_ACCESS_REVOKED {
		r.deliver(s, Event{Kind: 1 << uint32(event.GetKind()), Child: event.GetChild()})
		return
	}
	r.invalidate(api.Errorf(api.ErrPermission, "the handle has ended, since its principal may no longer read the node"))
	r.deliver(s, Event{Kind: HandleInvalid})
}

// deliver is called with the session's mutex held.
func (r *remote) deliver(s *session, event Event) {
	if event.Kind == HandleInvalid {
		if r.toldInvalid {
			return
		}
		r.toldInvalid = true
		r.invalidate(errDeleted)
	}
	if r.events&event.Kind == 0 {
		return
	}
	events := &s.part.client.events
	merge := events.crowded()
	if merge {
		event.Child = ""
	}
	events.add(queuedEvent{eventKey{remote: r, kind: event.Kind}, func() { r.onEvent(event) }}, merge)
}
