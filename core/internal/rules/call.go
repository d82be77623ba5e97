package rules

import (
	"cmp"
	"errors"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/internal/lease"
)

// Reply receives a call's answer. It must not block or call the Master.
type Reply func(proto.Message, error)

// Try marks an AcquireRequest as TryAcquire.
type Try struct{ *chubbyv1.AcquireRequest }

// A handler returns one of these when it has no answer yet.
var (
	// errBlocked means that the handler is to be tried again, and has seen to it that it will be.
	errBlocked = errors.New("waiting for caches or another partition")
	// errLater means that the handler has arranged for finish to be called.
	errLater = errors.New("answered later")

	errCanceled = api.Errorf(api.ErrCanceled, "the call was cancelled")
)

// Call is a request that the master has accepted.
type Call struct {
	header *chubbyv1.Call
	// name is the request's, for the audit log.
	name    protoreflect.Name
	who     actor
	session *session
	// light is the request's handle, if its caller keeps that.
	light   *chubbyv1.LightHandle
	replies []Reply
	changes bool
	// giveUpAt is when a proxy's questions stop waiting for other partitions.
	giveUpAt time.Duration
	// task is set while the call waits for caches or another partition, and waiter while it waits for a lock.
	task   *lease.Writer
	waiter *handle
	// parked is the bytes that the call is charged while task waits, or zero.
	parked int
	// result is filled in as the call succeeds. err is set if it has failed.
	result   record.Result
	finished bool
	err      error
	// followers are those whom the answer waits for, each time that it is given.
	followers *audience
	// receipt is set for a changing call with an idempotency key, and kept for one on a writer's slot.
	receipt, kept *receipt
	// abandoned means that such a call was withdrawn only because nobody listened, and may come again.
	abandoned bool
	// depends, if set, collects the keys of rights that a cached answer rests on.
	depends *[]string
}

func (c *Call) numbered() bool { return c.header.GetNumber() != 0 }

// Serve starts a call, and has reply called with its answer when that is safe.
func (m *Master) Serve(now Now, caller Caller, request proto.Message, reply Reply) *Call {
	m.enter(now)
	defer m.leave()
	c := &Call{replies: []Reply{reply}, name: request.ProtoReflect().Descriptor().Name()}
	if r, ok := request.(interface{ GetCall() *chubbyv1.Call }); ok {
		c.header = r.GetCall()
	}
	if r, ok := request.(interface{ GetLight() *chubbyv1.LightHandle }); ok {
		c.light = r.GetLight()
	}
	if err := m.accept(c, caller, request); err != nil {
		m.finish(c, nil, err)
		return c
	}
	change := m.changer(c, request)
	m.noteCall(c, request, change != nil)
	if change != nil {
		c.changes, c.replies[0] = true, m.afterSpread(c, request, reply)
		m.startChange(c, request, change)
		return c
	}
	// Only changing calls use slots. A Cancel's header names another call's.
	header := c.header
	c.header = &chubbyv1.Call{Epoch: header.GetEpoch(), Cache: header.GetCache(), Moves: header.GetMoves()}
	var response proto.Message
	err := m.admitCall(c, request)
	if err == nil && m.mayWait(request) {
		m.startTask(c, request, func() (proto.Message, error) { return m.serveRepeatable(c, header, request) })
		return c
	}
	if err == nil {
		response, err = m.serveRepeatable(c, header, request)
	}
	if !errors.Is(err, errLater) {
		m.finish(c, response, err)
	}
	return c
}

func (m *Master) accept(c *Call, caller Caller, request proto.Message) (err error) {
	header := c.header
	c.header = nil // Until it is accepted, the call owns no slot.
	if c.who, err = m.identify(caller); err != nil {
		return err
	}
	if err := knownFields(request.ProtoReflect()); err != nil {
		return err
	}
	if err := cmp.Or(checkIdempotency(header), checkWriter(header)); err != nil {
		return err
	}
	switch epoch := header.GetEpoch(); {
	case epoch == 0 && (header.GetNumber() != 0 || header.GetCache()):
		return api.Errorf(api.ErrInvalid, "a numbered or cached call must name an epoch")
	case epoch != 0 && epoch != m.config.Epoch:
		return api.Errorf(api.ErrNotMaster, "the call is for epoch %d, and this master's is %d", epoch, m.config.Epoch)
	case header.GetSlot() >= api.MaxSlots:
		return api.Errorf(api.ErrInvalid, "slot %d is not below the limit of %d", header.GetSlot(), api.MaxSlots)
	case header.GetSession() == "" && (header.GetNumber() != 0 && header.GetWriter() == nil || header.GetCache()):
		return errNoSession
	case header.GetSession() != "":
		if c.session = m.sessions[header.GetSession()]; c.session == nil {
			return errSessionOver
		}
		if c.session.principal() != c.who.principal {
			return api.Errorf(api.ErrPermission, "%q may not use the session of another principal", c.who.principal)
		}
		if header.GetEpoch() != 0 && header.GetMoves() < c.session.lease.Moves() {
			return api.Errorf(api.ErrNotMaster, "the session has moved to another server since the call was sent")
		}
	}
	c.header = header
	return nil
}

// admitCall applies the caller's rate, except to a call that gives something up or lifts a quota.
func (m *Master) admitCall(c *Call, request proto.Message) error {
	switch r := request.(type) {
	case *chubbyv1.CloseSessionRequest, *chubbyv1.CancelRequest, *chubbyv1.CloseRequest, *chubbyv1.PoisonRequest:
		return nil
	case *chubbyv1.ReadRequest: // Each question counts against its own caller.
		return nil
	case *chubbyv1.FollowRequest: // It counts when the stream starts.
		return m.admitStranger(c.who)
	case *chubbyv1.ReopenRequest: // The first to resume is part of its session's creation, which has been counted.
		if s := c.session; r.GetResume() && s != nil && !s.resumed {
			s.resumed = true
			return nil
		}
	case *chubbyv1.ReleaseRequest:
		if r.Contents == nil {
			return nil
		}
	case *chubbyv1.SetQuotaRequest, *chubbyv1.ListQuotasRequest:
		if m.allows(api.Admins, c.who.principal) {
			return nil
		}
	}
	if _, ok := request.(*chubbyv1.IdentifyRequest); !ok {
		if err := m.admitStranger(c.who); err != nil {
			return err
		}
	}
	return m.admitRequest(c.who.principal)
}

// knownFields refuses what only a newer master would understand, since to ignore
// a condition would be to break it.
func knownFields(message protoreflect.Message) (err error) {
	if len(message.GetUnknown()) > 0 {
		return api.Errorf(api.ErrInvalid, "%s has a field that this cell does not know", message.Descriptor().Name())
	}
	fields := message.Descriptor().Fields()
	for i := 0; i < fields.Len() && err == nil; i++ {
		switch field := fields.Get(i); {
		case field.Message() == nil || !message.Has(field):
		case field.IsList():
			for j, list := 0, message.Get(field).List(); j < list.Len() && err == nil; j++ {
				err = knownFields(list.Get(j).Message())
			}
		default:
			err = knownFields(message.Get(field).Message())
		}
	}
	return err
}

// serveRepeatable serves the calls that do no harm when repeated.
func (m *Master) serveRepeatable(c *Call, header *chubbyv1.Call, request proto.Message) (proto.Message, error) {
	switch r := request.(type) {
	case *chubbyv1.StatusRequest:
		return m.status(), nil
	case *chubbyv1.IdentifyRequest:
		return &chubbyv1.IdentifyResponse{Principal: c.who.principal}, nil
	case *chubbyv1.ListUsersRequest:
		return m.listUsers(c)
	case *chubbyv1.ListQuotasRequest:
		return m.listQuotas(c)
	case *chubbyv1.CreateSessionRequest:
		return m.createSession(c, r)
	case *chubbyv1.CloseSessionRequest:
		return nil, m.closeSession(c)
	case *chubbyv1.CancelRequest:
		return nil, m.cancel(c, header)
	case *chubbyv1.CloseRequest:
		return nil, m.close(c, r)
	case *chubbyv1.PoisonRequest:
		return m.poison(c, r)
	case *chubbyv1.ReopenRequest:
		return m.reopen(c, r)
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
	case *chubbyv1.ReadRequest:
		return m.readTogether(c, r)
	case *chubbyv1.FollowRequest:
		return m.vetFollow(c, r)
	case *chubbyv1.ListLocksRequest:
		return m.listLocks(c, r)
	case *chubbyv1.AnnounceRequest:
		return m.announceServer(c, r)
	case *chubbyv1.DescribeRequest:
		return m.describe(), nil
	case *chubbyv1.GetActivityRequest:
		return m.getActivity(c)
	case *chubbyv1.ListSessionsRequest:
		return m.listSessions(c, r)
	case *chubbyv1.ListBlockersRequest:
		return m.listBlockers(c, r)
	case *chubbyv1.EndSessionRequest:
		return m.stopRenewing(c, r)
	default:
		return nil, api.Errorf(api.ErrInvalid, "%s is not a request", request.ProtoReflect().Descriptor().Name())
	}
}

// handler tries a call that may have to wait. It changes nothing unless it succeeds.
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
		return func() (proto.Message, error) { return m.commit(c, r) }
	case *chubbyv1.AcquireRequest:
		return func() (proto.Message, error) { return m.acquire(c, r, true) }
	case Try:
		return func() (proto.Message, error) { return m.acquire(c, r.AcquireRequest, false) }
	case *chubbyv1.ReleaseRequest:
		return func() (proto.Message, error) { return m.release(c, r) }
	case *chubbyv1.SetSequencerRequest:
		return func() (proto.Message, error) { return m.setSequencer(c, r) }
	case *chubbyv1.AddUserRequest:
		return func() (proto.Message, error) { return m.addUser(c, r) }
	case *chubbyv1.RemoveUserRequest:
		return func() (proto.Message, error) { return m.removeUser(c, r) }
	case *chubbyv1.SetQuotaRequest:
		return func() (proto.Message, error) { return m.setQuota(c, r) }
	default:
		return nil
	}
}

// startChange looks for an earlier copy of the call first: no quota may hide that it took effect.
func (m *Master) startChange(c *Call, request proto.Message, change handler) {
	if c.numbered() && !m.takeSlot(c) || c.header.GetIdempotency() != nil && !m.takeKey(c) {
		return
	}
	if err := m.admitCall(c, request); err != nil {
		m.finish(c, nil, err)
		return
	}
	m.startTask(c, request, change)
}

func (m *Master) startTask(c *Call, request proto.Message, try handler) {
	c.task = m.spawn(func() bool {
		var response proto.Message
		err := m.stillStands(c.who)
		if c.session != nil && c.session.ended {
			err = errSessionOver
		}
		if err == nil {
			err = m.prepare(c, request)
		}
		if err == nil {
			m.actor = c.who
			response, err = try()
		}
		if errors.Is(err, errBlocked) {
			if err = m.park(c, request); err == nil {
				return false
			}
		}
		m.unpark(c)
		c.task = nil
		if !errors.Is(err, errLater) {
			m.finish(c, response, err)
		}
		return true
	})
}

// finish gives a call its answer. A success is stored in the same step as its
// effect. A failure need not be: it had none, and a copy of the call that turns
// up after a fail-over names the wrong epoch.
func (m *Master) finish(c *Call, response proto.Message, err error) {
	c.finished, c.err, c.followers = true, err, m.step
	m.auditDenial(c.who, string(c.name), err)
	if err == nil && (c.numbered() || c.receipt != nil) {
		c.result.Number = c.header.GetNumber()
		c.result.ResponseType = string(proto.MessageName(response))
		c.result.Response = marshal(response)
	}
	switch {
	case c.kept != nil:
		m.keepOutcome(c.kept, c)
	case c.receipt != nil:
		m.settleReceipt(c)
	case c.numbered() && err == nil:
		m.save(resultKey(c.session.id, c.header.GetSlot()), &c.result)
		c.session.noteResult(c.header.GetSlot(), &c.result)
	}
	m.answer(c, response, err)
}

func (m *Master) answer(c *Call, response proto.Message, err error) {
	replies, followers := c.replies, c.followers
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
