package rules

import (
	"errors"
	"strconv"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/internal/lease"
)

// maxAttempts is how many copies of one waiting call are owed an answer.
const maxAttempts = 8

// Reply receives a call's answer. It must not block or call the Master.
type Reply func(proto.Message, error)

// Try marks an AcquireRequest as TryAcquire.
type Try struct{ *chubbyv1.AcquireRequest }

// A handler returns one of these when it has no answer yet.
var (
	// errBlocked means that clear refused, and the handler is to be tried again.
	errBlocked = errors.New("waiting for caches")
	// errLater means that the handler has arranged for finish to be called.
	errLater = errors.New("answered later")

	errCanceled = api.Errorf(api.ErrCanceled, "the call was cancelled")
)

// Call is a request that the master has accepted.
type Call struct {
	header  *chubbyv1.Call
	session *session
	replies []Reply
	// task is set while the call waits for caches, and waiter while it waits for a lock.
	task   *lease.Writer
	waiter *handle
	// result is filled in as the call succeeds. err is set if it has failed.
	result   record.Result
	finished bool
	err      error
}

func (c *Call) numbered() bool { return c.header.GetNumber() != 0 }

// Serve starts a call, and has reply called with its answer when that is safe.
func (m *Master) Serve(now Now, request proto.Message, reply Reply) *Call {
	m.enter(now)
	defer m.leave()
	c := &Call{replies: []Reply{reply}}
	if r, ok := request.(interface{ GetCall() *chubbyv1.Call }); ok {
		c.header = r.GetCall()
	}
	if err := m.accept(c, request); err != nil {
		m.finish(c, nil, err)
		return c
	}
	if change := m.changer(c, request); change != nil {
		m.startChange(c, change)
		return c
	}
	// Only changing calls use slots. A Cancel's header names another call's.
	header := c.header
	c.header = &chubbyv1.Call{Epoch: header.GetEpoch(), Cache: header.GetCache()}
	response, err := m.serveRepeatable(c, header, request)
	if !errors.Is(err, errLater) {
		m.finish(c, response, err)
	}
	return c
}

func (m *Master) accept(c *Call, request proto.Message) error {
	header := c.header
	c.header = nil // Until it is accepted, the call owns no slot.
	if err := knownFields(request, header); err != nil {
		return err
	}
	switch epoch := header.GetEpoch(); {
	case epoch == 0 && (header.GetNumber() != 0 || header.GetCache()):
		return api.Errorf(api.ErrInvalid, "a numbered or cached call must name an epoch")
	case epoch != 0 && epoch != m.config.Epoch:
		return api.Errorf(api.ErrNotMaster, "the call is for epoch %d, and this master's is %d", epoch, m.config.Epoch)
	case header.GetSlot() >= api.MaxSlots:
		return api.Errorf(api.ErrInvalid, "slot %d is not below the limit of %d", header.GetSlot(), api.MaxSlots)
	case header.GetSession() == "" && (header.GetNumber() != 0 || header.GetCache()):
		return errNoSession
	case header.GetSession() != "":
		if c.session = m.sessions[header.GetSession()]; c.session == nil {
			return errSessionOver
		}
	}
	c.header = header
	return nil
}

// knownFields refuses what only a newer master would understand, since to ignore
// a condition would be to break it.
func knownFields(messages ...proto.Message) error {
	for _, message := range messages {
		if r := message.ProtoReflect(); len(r.GetUnknown()) > 0 {
			return api.Errorf(api.ErrInvalid, "%s has a field that this cell does not know", r.Descriptor().Name())
		}
	}
	return nil
}

// serveRepeatable serves the calls that do no harm when repeated.
func (m *Master) serveRepeatable(c *Call, header *chubbyv1.Call, request proto.Message) (proto.Message, error) {
	switch r := request.(type) {
	case *chubbyv1.StatusRequest:
		return m.status(), nil
	case *chubbyv1.CreateSessionRequest:
		return m.createSession(r)
	case *chubbyv1.CloseSessionRequest:
		return nil, m.closeSession(c)
	case *chubbyv1.CancelRequest:
		return nil, m.cancel(c, header)
	case *chubbyv1.CloseRequest:
		return nil, m.close(c, r)
	case *chubbyv1.PoisonRequest:
		return m.poison(c, r)
	case *chubbyv1.GetContentsAndStatRequest:
		return m.getContentsAndStat(c, r)
	case *chubbyv1.GetStatRequest:
		return m.getStat(c, r)
	case *chubbyv1.ReadDirRequest:
		return m.readDir(c, r)
	case *chubbyv1.GetSequencerRequest:
		return m.getSequencer(c, r)
	case *chubbyv1.CheckSequencerRequest:
		return m.checkSequencer(c, r)
	default:
		return nil, api.Errorf(api.ErrInvalid, "%s is not a request", request.ProtoReflect().Descriptor().Name())
	}
}

// handler tries a changing call. It changes nothing unless it succeeds.
type handler func() (proto.Message, error)

// changer returns the handler of a call that must take effect at most once, or nil.
func (m *Master) changer(c *Call, request proto.Message) handler {
	switch r := request.(type) {
	case *chubbyv1.OpenRequest:
		return func() (proto.Message, error) { return m.open(c, r) }
	case *chubbyv1.SetContentsRequest:
		return func() (proto.Message, error) { return m.setContents(c, r) }
	case *chubbyv1.SetACLRequest:
		return func() (proto.Message, error) { return m.setACL(c, r) }
	case *chubbyv1.DeleteRequest:
		return func() (proto.Message, error) { return m.delete(c, r) }
	case *chubbyv1.CommitRequest:
		return func() (proto.Message, error) { return m.commit(r) }
	case *chubbyv1.AcquireRequest:
		return func() (proto.Message, error) { return m.acquire(c, r, true) }
	case Try:
		return func() (proto.Message, error) { return m.acquire(c, r.AcquireRequest, false) }
	case *chubbyv1.ReleaseRequest:
		return func() (proto.Message, error) { return m.release(c, r) }
	case *chubbyv1.SetSequencerRequest:
		return func() (proto.Message, error) { return m.setSequencer(c, r) }
	default:
		return nil
	}
}

func (m *Master) startChange(c *Call, change handler) {
	if c.numbered() && !m.takeSlot(c) {
		return
	}
	if m.parked >= maxParkedCalls {
		m.finish(c, nil, api.Errorf(api.ErrOverLimit, "%d changes already wait for caches to be emptied", maxParkedCalls))
		return
	}
	m.parked++
	c.task = m.spawn(func() bool {
		var response proto.Message
		var err error = errSessionOver
		if c.session == nil || !c.session.ended {
			response, err = change()
		}
		if errors.Is(err, errBlocked) {
			return false
		}
		m.parked--
		c.task = nil
		if !errors.Is(err, errLater) {
			m.finish(c, response, err)
		}
		return true
	})
}

// takeSlot reports whether c is new. Otherwise it sees to the answer.
func (m *Master) takeSlot(c *Call) bool {
	slot, number := c.header.GetSlot(), c.header.GetNumber()
	earlier := c.session.slots[slot]
	switch {
	case earlier == nil || earlier.header.GetNumber() < number:
		if earlier != nil {
			m.withdraw(earlier)
		}
		c.session.slots[slot] = c
		return true
	case earlier.header.GetNumber() > number:
		m.answer(c, nil, api.Errorf(api.ErrOutcomeUnknown, "call %d on slot %d has been followed by a later one", number, slot))
	case earlier.finished:
		response, err := earlier.outcome()
		m.answer(c, response, err)
	default:
		if len(earlier.replies) == maxAttempts {
			earlier.replies[0](nil, api.Errorf(api.ErrOutcomeUnknown, "the call was sent again, and the answer goes there"))
			earlier.replies = earlier.replies[1:]
		}
		earlier.replies = append(earlier.replies, c.replies...)
	}
	return false
}

func (c *Call) outcome() (proto.Message, error) {
	if c.err != nil {
		return nil, c.err
	}
	kind, err := protoregistry.GlobalTypes.FindMessageByName(protoreflect.FullName(c.result.GetResponseType()))
	if err != nil {
		return nil, api.Errorf(api.ErrInternal, "a stored result cannot be read: %w", err)
	}
	response := kind.New().Interface()
	return response, proto.Unmarshal(c.result.GetResponse(), response)
}

func resultKey(session string, slot uint32) string {
	return resultPrefix + session + "/" + strconv.FormatUint(uint64(slot), 10)
}

// finish gives a call its answer. A success is stored in the same step as its
// effect. A failure need not be: it had none, and a copy of the call that turns
// up after a fail-over names the wrong epoch.
func (m *Master) finish(c *Call, response proto.Message, err error) {
	c.finished, c.err = true, err
	if c.numbered() && err == nil {
		c.result.Number = c.header.GetNumber()
		c.result.ResponseType = string(proto.MessageName(response))
		c.result.Response = marshal(response)
		m.save(resultKey(c.session.id, c.header.GetSlot()), &c.result)
	}
	m.answer(c, response, err)
}

func (m *Master) answer(c *Call, response proto.Message, err error) {
	replies, followers := c.replies, m.step
	c.replies = nil
	if err != nil {
		response = nil
	}
	send := func() {
		for _, reply := range replies {
			reply(response, err)
		}
	}
	if followers == nil {
		m.whenSafe(send)
		return
	}
	m.whenSafe(func() { m.afterFollowers(followers, send) })
}

// withdraw fails a changing call that has not taken effect.
func (m *Master) withdraw(c *Call) {
	switch {
	case c.task != nil:
		m.leases.Finish(c.task)
		m.parked--
		c.task = nil
		m.finish(c, nil, errCanceled)
	case c.waiter != nil:
		m.stopWaiting(c.waiter, errCanceled)
	}
}

// revoke withdraws a call, or undoes what its caller will never learn that it has.
func (m *Master) revoke(c *Call, then func()) {
	m.withdraw(c)
	h := m.handles[c.result.GetUndoHandle()]
	switch fence := c.result.GetUndoFence(); {
	case h == nil:
		then()
	case fence == 0:
		m.closeHandle(h, false, then)
	default:
		m.spawn(func() bool {
			if h.GetHold().GetFence() == fence && !h.closing {
				if h.node != nil && !m.clear(h.GetPath()) {
					return false
				}
				m.endHold(h, nil)
			}
			then()
			return true
		})
	}
}

func (m *Master) cancel(c *Call, target *chubbyv1.Call) error {
	if target.GetNumber() == 0 {
		return api.Errorf(api.ErrInvalid, "Cancel needs the session, slot and number of a call")
	}
	done := func() { m.finish(c, &chubbyv1.CancelResponse{}, nil) }
	earlier := c.session.slots[target.GetSlot()]
	switch {
	case earlier != nil && earlier.header.GetNumber() == target.GetNumber():
		m.revoke(earlier, done)
		return errLater
	case earlier == nil || earlier.header.GetNumber() < target.GetNumber():
		// The call has yet to arrive. When it does, this is its answer.
		if earlier != nil {
			m.withdraw(earlier)
		}
		c.session.slots[target.GetSlot()] = &Call{header: target, session: c.session, finished: true, err: errCanceled}
	}
	done()
	return errLater
}

// HangUp says that a call's answer can no longer be delivered. That cancels a
// call without a number. One with a number may be sent again, and goes on.
func (m *Master) HangUp(now Now, c *Call) {
	m.enter(now)
	defer m.leave()
	if !c.numbered() {
		m.revoke(c, func() {})
	}
}
