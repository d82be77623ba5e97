package rules

import (
	"strconv"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

// maxAttempts is how many copies of one waiting call are owed an answer.
const maxAttempts = 8

// takeSlot reports whether c is new. Otherwise it sees to the answer.
func (m *Master) takeSlot(c *Call) bool {
	slot, number := c.header.GetSlot(), c.header.GetNumber()
	earlier := m.lastOnSlot(c, c.header)
	switch {
	case earlier == nil || earlier.header.GetNumber() < number || earlier.header.GetNumber() == number && earlier.abandoned:
		err := m.checkAge(c.header.GetWriter())
		if err == nil {
			err = m.occupySlot(c, earlier)
		}
		if err != nil {
			m.answer(c, nil, err)
		}
		return err == nil
	case earlier.header.GetNumber() > number:
		m.answer(c, nil, api.Errorf(api.ErrOutcomeUnknown, "call %d on slot %d has been followed by a later one", number, slot))
	case earlier.finished:
		response, err := earlier.outcome()
		c.followers = earlier.followers
		m.answer(c, response, err)
	default:
		if len(earlier.replies) == maxAttempts {
			earlier.replies[0](nil, api.Errorf(api.ErrOutcomeUnknown, "the call was sent again, and the answer goes there"))
			earlier.replies = earlier.replies[1:]
		}
		earlier.replies = append(earlier.replies, c.replies...)
		if c.kept = earlier.kept; c.kept != nil {
			c.kept.listeners++
		}
	}
	return false
}

// lastOnSlot returns the caller's latest call on the slot that a header names, or nil.
func (m *Master) lastOnSlot(c *Call, header *chubbyv1.Call) *Call {
	if header.GetWriter() == nil {
		return c.session.slots[header.GetSlot()]
	}
	if r := m.receipts.byID[slotID(c.who.principal, header)]; r != nil {
		return r.call
	}
	return nil
}

// occupySlot makes c the latest call on its slot, in place of earlier unless that is nil.
func (m *Master) occupySlot(c, earlier *Call) error {
	if earlier != nil {
		m.withdraw(earlier)
	}
	if c.header.GetWriter() != nil {
		return m.occupyWriterSlot(c)
	}
	c.session.slots[c.header.GetSlot()] = c
	return nil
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

// withdraw fails a waiting call that has not taken effect.
func (m *Master) withdraw(c *Call) {
	switch {
	case c.task != nil:
		m.endTask(c.task)
		m.unpark(c)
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
	if given := target.GetIdempotency(); given != nil {
		return m.cancelKey(c, given)
	}
	if target.GetNumber() == 0 {
		return api.Errorf(api.ErrInvalid, "Cancel needs the session or writer, slot and number of a call")
	}
	done := func() { m.finish(c, &chubbyv1.CancelResponse{}, nil) }
	earlier := m.lastOnSlot(c, target)
	switch {
	case earlier != nil && earlier.header.GetNumber() == target.GetNumber():
		earlier.abandoned = false
		m.revoke(earlier, done)
		return errLater
	case earlier == nil || earlier.header.GetNumber() < target.GetNumber():
		// The call has yet to arrive. When it does, this is its answer.
		if err := m.occupySlot(&Call{header: target, who: c.who, session: c.session, finished: true, err: errCanceled}, earlier); err != nil {
			return err
		}
	}
	done()
	return errLater
}

// HangUp says that a call's answer can no longer be delivered. That cancels a
// call without a number. One with a number may be sent again, and in a session it goes on.
func (m *Master) HangUp(now Now, c *Call) {
	m.enter(now)
	defer m.leave()
	switch {
	case c.kept != nil:
		m.leaveWriterSlot(c)
	case c.receipt != nil:
		m.stopListening(c.receipt)
	case !c.numbered():
		m.revoke(c, func() {})
	}
}
