package client

import (
	"context"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/cache"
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
	return c.openUncached(ctx, path, options, false)
}

// openUncached saves a round trip if it is told that the handle is for a lock.
func (c *Client) openUncached(ctx context.Context, path string, options OpenOptions, forLock bool) (Handle, error) {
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
			r := &remote{events: options.Events, onEvent: options.OnEvent, pinned: forLock}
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
