package client

import (
	"context"
	"sync"

	"github.com/chubby/chubby/api"
)

// Handle refers to one instance of a node (§2.6). Once the node is deleted its
// calls fail with api.ErrStaleHandle, even if the path is created again; once
// its session has expired they fail with api.ErrSessionExpired. Copies of a
// Handle are the same handle. The zero Handle is closed.
type Handle struct {
	state *handleState
	// use tells this handle from later ones that reuse state. The reuse is what
	// lets a cached Open allocate nothing.
	use uint64
}

type handleState struct {
	mu  sync.Mutex
	use uint64
	opened
	poisoned bool
	// calls ends the calls under way. It is made for the first that may block.
	calls     context.Context
	stopCalls context.CancelCauseFunc
}

// opened is what a call needs to know of its handle.
type opened struct {
	place
	session  *session
	instance uint64
	created  bool
	// required is the sequencer of SetSequencer.
	required api.Sequencer
	// remote is nil for a handle that only reads a permanent node.
	remote *remote
}

var (
	handleStates = sync.Pool{New: func() any { return new(handleState) }}

	errHandleClosed = api.Errorf(api.ErrClosed, "the handle is closed")
	errPoisoned     = api.Errorf(api.ErrClosed, "the handle is poisoned")
)

// newHandle takes over the caller's entry into the session.
func newHandle(o opened) Handle {
	state, _ := handleStates.Get().(*handleState)
	state.mu.Lock()
	defer state.mu.Unlock()
	state.opened = o
	return Handle{state, state.use}
}

// lock locks the state, unless the handle is closed.
func (h Handle) lock() bool {
	if h.state == nil {
		return false
	}
	h.state.mu.Lock()
	if h.state.use != h.use {
		h.state.mu.Unlock()
		return false
	}
	return true
}

// get returns the handle's description, and an error if calls on it must fail.
func (h Handle) get() (opened, error) {
	if !h.lock() {
		return opened{}, errHandleClosed
	}
	defer h.state.mu.Unlock()
	if h.state.poisoned {
		return h.state.opened, errPoisoned
	}
	return h.state.opened, nil
}

// begin starts a call that may block. Its context also ends on Poison and Close.
func (h Handle) begin(ctx context.Context) (opened, context.Context, func(), error) {
	if !h.lock() {
		return opened{}, nil, nil, errHandleClosed
	}
	state := h.state
	defer state.mu.Unlock()
	if state.poisoned {
		return opened{}, nil, nil, errPoisoned
	}
	if alive := state.session.alive; alive.Err() != nil {
		return opened{}, nil, nil, context.Cause(alive)
	}
	if state.calls == nil {
		state.calls, state.stopCalls = context.WithCancelCause(state.session.alive)
	}
	ctx, end := callUntil(ctx, state.calls)
	return state.opened, ctx, end, nil
}

// beginRemote is begin for a call that needs the handle's counterpart in the cell.
func (h Handle) beginRemote(ctx context.Context) (opened, context.Context, func(), error) {
	o, ctx, end, err := h.begin(ctx)
	if err == nil && o.remote == nil {
		end()
		err = api.Errorf(api.ErrPermission, "the handle on %q was opened for reading only", o.path)
	}
	return o, ctx, end, err
}

// Created reports whether Open created the node.
func (h Handle) Created() bool {
	o, _ := h.get()
	return o.created
}

// Poison makes the handle's calls fail with api.ErrClosed, those under way
// too. It keeps any lock until Close. To end one call, cancel its context.
func (h Handle) Poison() {
	if !h.lock() {
		return
	}
	defer h.state.mu.Unlock()
	h.state.poisoned = true
	if h.state.calls != nil {
		h.state.stopCalls(errPoisoned)
	}
}

// Close closes the handle and releases its lock. It never fails: if ctx ends
// before the cell has answered, closing goes on in the background.
func (h Handle) Close(ctx context.Context) {
	if !h.lock() {
		return
	}
	state := h.state
	s, r := state.session, state.remote
	if state.calls != nil {
		state.stopCalls(errHandleClosed)
	}
	state.use++
	state.opened, state.poisoned, state.calls, state.stopCalls = opened{}, false, nil, nil
	state.mu.Unlock()
	handleStates.Put(state)

	if r != nil {
		closeRemote(ctx, s, r)
	}
	s.leave()
}
