package sim

import (
	"errors"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/rules"
)

// handle is a client's idea of a handle.
type handle struct {
	session    *session
	id, path   string
	lockDelay  time.Duration
	subscribed bool
	// busy is set while a changing call is under way.
	busy bool
	// closed is set from when the client no longer wants the handle.
	closed bool
	// sequencer is set while the client believes that it holds the lock, in mode.
	sequencer string
	mode      chubbyv1.LockMode
	// required is the sequencer of SetSequencer.
	required string

	// The rest is for the ledger. mayOpen and mayGrant say what the client has
	// asked for, and lettingGo that it has asked for the hold to end.
	mayOpen, mayGrant, lettingGo bool
	stored                       *storedHandle
	// owed are the events that have yet to arrive.
	owed []event
}

// open calls then with the handle, or with nil.
func (s *session) open(name string, then func(*handle)) {
	w := s.client.w
	h := &handle{session: s, path: name, lockDelay: pick(w, 0, 500*ms, 3*second), subscribed: w.chance(0.7), mayOpen: true}
	tag := uint64(len(s.byTag))
	s.byTag = append(s.byTag, h)
	var events []chubbyv1.EventKind
	if h.subscribed {
		events = everyEvent
	}
	creation := chubbyv1.Creation_CREATION_MAY
	var wr *write
	var contents []byte
	switch {
	case name == expiringPath:
		creation = chubbyv1.Creation_CREATION_UNSPECIFIED
	case !isDirectory(name):
		wr = w.ledger.newWrite(name)
		contents = wr.contents
	}
	s.once(change{
		request: func(call *chubbyv1.Call) proto.Message {
			return &chubbyv1.OpenRequest{
				Call: call, Path: name, Write: true, Events: events, Tag: tag, LockDelayMs: h.lockDelay.Milliseconds(),
				Creation: creation, Directory: isDirectory(name), Ephemeral: name == groupPath || name == memberPath, Contents: contents,
			}
		},
		givingUp: func() { h.closed = true },
		done: func(response proto.Message, err error) {
			w.expect(err, api.ErrSessionExpired, api.ErrOutcomeUnknown, api.ErrNotFound)
			h.mayOpen = errors.Is(err, errUnknown)
			if err != nil {
				if w.ledger.settle(wr, nil, err); !h.mayOpen && h.stored != nil && w.ledger.handle(h.stored.id) != nil {
					w.failf("an Open of %s left handle %s behind, yet failed with: %v", name, h.stored.id, err)
				}
				h.closed = true
				then(nil)
				return
			}
			opened := must[*chubbyv1.OpenResponse](w, response, err)
			if h.id = opened.GetHandle(); h.stored == nil || h.stored.id != h.id {
				w.failf("handle %s was given out, and is not durable", h.id)
			}
			if !opened.GetCreated() {
				err = api.ErrExists
			}
			w.ledger.settle(wr, opened.GetStat(), err)
			if !h.closed {
				s.handles = append(s.handles, h)
			}
			then(h)
		},
	})
}

func (h *handle) close() {
	s, w := h.session, h.session.client.w
	if h.closed {
		return
	}
	h.closed, h.lettingGo, h.sequencer, s.handles = true, true, "", without(s.handles, h)
	s.client.start(&call{
		session: s,
		request: func(uint64) proto.Message {
			return &chubbyv1.CloseRequest{Call: &chubbyv1.Call{Session: s.id}, Handle: h.id}
		},
		done: func(_ proto.Message, err error) {
			w.expect(err, api.ErrSessionExpired, api.ErrOutcomeUnknown)
			if err == nil && w.ledger.handle(h.id) != nil {
				w.failf("handle %s was closed, and the store still has it", h.id)
			}
		},
	})
}

// change makes a call on the handle, which may fail in the ways that all can and in those given.
func (h *handle) change(ch change, kinds ...api.Kind) {
	w, done := h.session.client.w, ch.done
	h.busy = true
	ch.done = func(response proto.Message, err error) {
		h.busy = false
		switch {
		case errors.Is(err, api.ErrClosed) && h.closed:
		case errors.Is(err, api.ErrStaleHandle) && h.stored.invalid:
		case errors.Is(err, api.ErrStaleSequencer) && h.required != "" && !w.ledger.valid(h.required, w.ledger.version()):
		default:
			w.expect(err, append(kinds, api.ErrSessionExpired, api.ErrOutcomeUnknown)...)
		}
		done(response, err)
		if errors.Is(err, api.ErrStaleHandle) || errors.Is(err, api.ErrStaleSequencer) {
			h.close()
		}
	}
	h.session.once(ch)
}

// someWrite returns a write through the handle, or nil, and its contents.
func (h *handle) someWrite(likelihood float64) (*write, []byte) {
	w := h.session.client.w
	if isDirectory(h.path) || h.path == api.Root || !w.chance(likelihood) {
		return nil, nil
	}
	wr := w.ledger.newWrite(h.path)
	wr.sequencer = h.required
	return wr, wr.contents
}

func (h *handle) setContents() {
	w := h.session.client.w
	wr, contents := h.someWrite(1)
	if wr == nil {
		return
	}
	var ifGeneration *uint64
	if wr.ifGeneration = w.someGeneration(h.path); wr.ifGeneration != 0 {
		ifGeneration = &wr.ifGeneration
	}
	h.change(change{
		request: func(call *chubbyv1.Call) proto.Message {
			return &chubbyv1.SetContentsRequest{Call: call, Handle: h.id, Contents: contents, IfGeneration: ifGeneration}
		},
		done: func(response proto.Message, err error) {
			written, _ := response.(*chubbyv1.SetContentsResponse)
			if w.ledger.settle(wr, written.GetStat(), err); wr.landed != nil && wr.landed.GetStat().GetInstance() != h.stored.GetInstance() {
				w.failf("handle %s wrote to a later instance of %s", h.id, h.path)
			}
		},
	}, api.ErrConditionFailed)
}

func (h *handle) setSequencer() {
	sequencer := h.session.client.w.someSequencer()
	if sequencer == "" {
		return
	}
	h.change(change{
		request: func(call *chubbyv1.Call) proto.Message {
			return &chubbyv1.SetSequencerRequest{Call: call, Handle: h.id, Sequencer: sequencer}
		},
		done: func(_ proto.Message, err error) {
			if h.required = sequencer; err != nil {
				h.close()
			}
		},
	}, api.ErrStaleSequencer)
}

func (h *handle) delete() {
	l := h.session.client.w.ledger
	if h.path != xPath && h.path != dirPath {
		return
	}
	l.removals[h.path]++
	h.change(change{
		request: func(call *chubbyv1.Call) proto.Message { return &chubbyv1.DeleteRequest{Call: call, Handle: h.id} },
		done: func(_ proto.Message, err error) {
			if l.settleRemoval(h.path, err); err == nil && !h.stored.invalid {
				l.w.failf("the deletion of %s was acknowledged, and is not durable", h.path)
			}
			h.close()
		},
	}, api.ErrNotEmpty)
}

func (h *handle) lockSomehow() {
	w := h.session.client.w
	if h.sequencer == "" && h.stored.GetHold() == nil && !h.closed {
		h.acquire(pick(w, exclusive, exclusive, shared), w.chance(0.25), func(bool) {})
	}
}

// acquire releases the lock again after a while.
func (h *handle) acquire(mode chubbyv1.LockMode, try bool, then func(granted bool)) {
	c, w := h.session.client, h.session.client.w
	wr, contents := h.someWrite(0.3)
	h.mayGrant, h.lettingGo, h.mode = true, false, mode
	var kinds []api.Kind
	if try {
		kinds = append(kinds, api.ErrBusy)
	}
	h.change(change{
		request: func(call *chubbyv1.Call) proto.Message {
			request := &chubbyv1.AcquireRequest{Call: call, Handle: h.id, Mode: mode, Contents: contents}
			if try {
				return rules.Try{AcquireRequest: request}
			}
			return request
		},
		givingUp: func() { h.lettingGo = true },
		done: func(response proto.Message, err error) {
			granted, _ := response.(*chubbyv1.AcquireResponse)
			w.ledger.settle(wr, granted.GetStat(), err)
			h.checkAcquire(granted, err)
			if err == nil && !h.closed {
				h.sequencer, w.sequencers = granted.GetSequencer(), append(w.sequencers, granted.GetSequencer())
				c.after(w.between(0, pick(w, 20*ms, second, 4*second)), func() { h.release(granted.GetSequencer()) })
			}
			then(err == nil)
		},
	}, kinds...)
}

func (h *handle) checkAcquire(granted *chubbyv1.AcquireResponse, err error) {
	w := h.session.client.w
	switch {
	case errors.Is(err, errUnknown):
		return
	case err == nil && h.mayGrant:
		w.failf("handle %s was told that it holds %s, and that is not durable", h.id, h.path)
	case err != nil && !h.mayGrant && !errors.Is(err, errWithdrawn):
		w.failf("handle %s was granted %s, yet its Acquire failed with: %v", h.id, h.path, err)
	case h.closed || h.session.ended:
	case h.stored.GetWait() != nil || h.stored.GetHold().GetSequencer() != granted.GetSequencer():
		w.failf("the Acquire of handle %s returned %v and %v, and the store has %v", h.id, granted, err, h.stored.Handle)
	case err != nil && !h.mayGrant:
		w.count("grants undone by Cancel")
	}
	h.mayGrant = false
}

func (h *handle) release(sequencer string) {
	c, w := h.session.client, h.session.client.w
	if h.sequencer != sequencer || h.session.over() {
		return
	}
	if h.busy {
		c.after(100*ms, func() { h.release(sequencer) })
		return
	}
	wr, contents := h.someWrite(0.3)
	h.sequencer, h.lettingGo = "", true
	h.change(change{
		request: func(call *chubbyv1.Call) proto.Message {
			return &chubbyv1.ReleaseRequest{Call: call, Handle: h.id, Contents: contents}
		},
		done: func(_ proto.Message, err error) {
			if w.ledger.settle(wr, nil, err); err != nil {
				h.close()
			} else if h.stored.GetHold() != nil {
				w.failf("handle %s released %s, and the store still has its hold", h.id, h.path)
			}
			// On a deleted node, a Release with contents lets go and fails. Its second copy finds no hold.
			if errors.Is(err, api.ErrNotHeld) && (wr == nil || !h.stored.invalid) {
				w.failf("the Release of handle %s took effect twice", h.id)
			}
		},
	}, api.ErrNotHeld)
}
