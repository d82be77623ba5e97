package behaviour

import (
	"context"
	"errors"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

// user is a client. Its own methods take names in the case's directory, and fail the case on an error.
type user struct {
	*client.Client
	e *env
}

var (
	forWriting = client.OpenOptions{Write: true, Create: client.MayCreate}
	ephemeral  = client.OpenOptions{Write: true, Create: client.MayCreate, Ephemeral: true}
	exclusive  = client.LockOptions{}
	shared     = client.LockOptions{Shared: true}
)

func (u *user) write(name, contents string) client.Stat {
	u.e.Helper()
	return must(u.WriteFile(u.e.ctx, u.e.path(name), []byte(contents)))(u.e)
}

func (u *user) read(name string) string {
	u.e.Helper()
	return must(u.ReadFile(u.e.ctx, u.e.path(name)))(u.e).Contents
}

func (u *user) stat(name string) client.Stat {
	u.e.Helper()
	return must(u.Stat(u.e.ctx, u.e.path(name)))(u.e)
}

func (u *user) exists(name string) bool {
	u.e.Helper()
	_, err := u.Stat(u.e.ctx, u.e.path(name))
	if errors.Is(err, api.ErrNotFound) {
		return false
	}
	u.e.ok(err)
	return true
}

func (u *user) list(name string) []string {
	u.e.Helper()
	return names(must(u.ReadDir(u.e.ctx, u.e.path(name)))(u.e))
}

func names(listing client.Listing) (all []string) {
	for child := range listing.All() {
		all = append(all, child.Name)
	}
	return all
}

func (u *user) mkdir(name string) {
	u.e.Helper()
	u.e.ok(u.MkdirAll(u.e.ctx, u.e.path(name)))
}

func (u *user) remove(name string) {
	u.e.Helper()
	u.e.ok(u.Remove(u.e.ctx, u.e.path(name)))
}

func (u *user) commit(operations ...client.Operation) client.Committed {
	u.e.Helper()
	return must(u.Commit(u.e.ctx, client.Transaction{Do: operations}))(u.e)
}

func (e *env) put(name, contents string) client.Operation {
	return client.Operation{Path: e.path(name), Contents: []byte(contents)}
}

func (u *user) open(name string, options client.OpenOptions) client.Handle {
	u.e.Helper()
	return must(u.Open(u.e.ctx, u.e.path(name), options))(u.e)
}

// lock opens a node and takes its lock, which must be free.
func (u *user) lock(name string, mode client.LockOptions) (client.Handle, api.Sequencer) {
	u.e.Helper()
	h := u.open(name, forWriting)
	return h, must(h.TryAcquire(u.e.ctx, mode))(u.e)
}

func (u *user) valid(sequencer api.Sequencer) bool {
	u.e.Helper()
	return must(u.CheckSequencer(u.e.ctx, sequencer))(u.e)
}

// subscriber is a handle and its events.
type subscriber struct {
	client.Handle
	e      *env
	events chan client.Event
}

func (u *user) subscribe(name string, kinds client.EventKind, options client.OpenOptions) subscriber {
	u.e.Helper()
	s := subscriber{e: u.e, events: make(chan client.Event, 1000)}
	options.Events, options.OnEvent = kinds&^client.MasterFailedOver, func(event client.Event) { s.events <- event }
	s.Handle = u.open(name, options)
	return s
}

// expect checks the very next event.
func (s subscriber) expect(kind client.EventKind, child string) {
	s.e.Helper()
	equal(s.e, "the next event", testenv.Receive(s.e, s.events), client.Event{Kind: kind, Child: child})
}

// holder takes a lock, and is told of each request that it stands in the way of.
func (u *user) holder(name string, mode client.LockOptions) subscriber {
	u.e.Helper()
	s := u.subscribe(name, client.LockConflict, forWriting)
	must(s.TryAcquire(u.e.ctx, mode))(u.e)
	return s
}

// queue starts an Acquire that conflicts with the subscriber's hold, and returns once it is in the lock's queue.
func (s subscriber) queue(ctx context.Context, h client.Handle, mode client.LockOptions) pending[api.Sequencer] {
	s.e.Helper()
	p := start(func() (api.Sequencer, error) { return h.Acquire(ctx, mode) })
	s.expect(client.LockConflict, "")
	return p
}
