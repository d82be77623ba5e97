package access

import (
	"context"
	"crypto/sha256"
	"errors"
	"slices"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"github.com/chubby/chubby/api"
	pb "github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/identity"
)

// wire is a caller's raw connection to the protocol.
type wire struct {
	pb.ChubbyClient
	pb.AdminClient
	ctx context.Context
}

// protocol makes the rows of the Chubby and Admin services at an address.
type protocol struct {
	address string
	conns   map[caller]*grpc.ClientConn
}

func (p *protocol) as(x *scene, as caller) wire {
	if p.conns[as] == nil {
		p.conns[as] = x.dial(p.address, as)
	}
	ctx := metadata.NewOutgoingContext(x.ctx, identity.Caller{Own: identity.Credentials{Token: as.token}}.Metadata())
	return wire{pb.NewChubbyClient(p.conns[as]), pb.NewAdminClient(p.conns[as]), ctx}
}

func fromWire(err error) error {
	if answer := api.FromGRPC(err); answer != nil {
		return answer
	}
	return err
}

func (p *protocol) row(name string, may audience, do func(x *scene, w wire) error) row {
	return row{name, may, func(x *scene, as caller) error { return fromWire(do(x, p.as(x, as))) }}
}

// held is alice's session, and her handle that holds the lock of the scene's file.
type held struct {
	call              *pb.Call
	handle, sequencer string
}

// onHandle is a row in which every caller has somehow learned alice's session and handle.
func (p *protocol) onHandle(name string, locked bool, do func(x *scene, w wire, h held) error) row {
	return p.row(name, theTeam, func(x *scene, w wire) error {
		owner := p.as(x, x.alice)
		session := must(owner.CreateSession(owner.ctx, &pb.CreateSessionRequest{LeaseMs: api.MaxLease.Milliseconds()}))
		h := held{call: &pb.Call{Session: session.GetSession(), Epoch: session.GetEpoch()}}
		h.handle = must(owner.Open(owner.ctx, &pb.OpenRequest{Call: h.call, Path: x.file, Write: true, ChangeAcl: true})).GetHandle()
		if locked {
			h.sequencer = must(owner.Acquire(owner.ctx, &pb.AcquireRequest{Call: h.call, Handle: h.handle})).GetSequencer()
		}
		x.settle()
		return do(x, w, h)
	})
}

func protocolRows(tb *table) []row { return protocolRowsAt(tb.cell.Addresses()[0]) }

func protocolRowsAt(address string) []row {
	p := &protocol{address, map[caller]*grpc.ClientConn{}}
	return slices.Concat(p.pathRows(), p.sessionRows(), p.lightRows(), p.adminRows(), p.observeRows())
}

func (p *protocol) pathRows() []row {
	commit := func(name string, request func(x *scene) *pb.CommitRequest) row {
		return p.row(name, theTeam, func(x *scene, w wire) error { return errOf(w.Commit(w.ctx, request(x))) })
	}
	operation := func(op *pb.Operation) *pb.CommitRequest { return &pb.CommitRequest{Operations: []*pb.Operation{op}} }
	return []row{
		p.row("Chubby.Locate", anyone, func(_ *scene, w wire) error { return errOf(w.Locate(w.ctx, &pb.LocateRequest{})) }),
		p.row("Chubby.Identify", anyone, func(_ *scene, w wire) error { return errOf(w.Identify(w.ctx, &pb.IdentifyRequest{})) }),
		p.row("Chubby.Status", anyoneKnown, func(_ *scene, w wire) error { return errOf(w.Status(w.ctx, &pb.StatusRequest{})) }),
		p.row("Chubby.CreateSession", anyoneKnown, func(_ *scene, w wire) error { return errOf(w.CreateSession(w.ctx, &pb.CreateSessionRequest{})) }),
		p.row("Chubby.Open", theTeam, func(x *scene, w wire) error { return open(w, &pb.OpenRequest{Path: x.file}) }),
		p.row("Chubby.Open to write", theTeam, func(x *scene, w wire) error { return open(w, &pb.OpenRequest{Path: x.file, Write: true}) }),
		p.row("Chubby.Open to create", theTeam, func(x *scene, w wire) error {
			return open(w, &pb.OpenRequest{Path: x.dir + "/new", Write: true, Creation: pb.Creation_CREATION_MUST})
		}),
		p.row("Chubby.GetContentsAndStat", theTeam, func(x *scene, w wire) error {
			return errOf(w.GetContentsAndStat(w.ctx, &pb.GetContentsAndStatRequest{Path: x.file}))
		}),
		p.row("Chubby.GetStat", theTeam, func(x *scene, w wire) error { return errOf(w.GetStat(w.ctx, &pb.GetStatRequest{Path: x.file})) }),
		p.row("Chubby.ReadDir", theTeam, func(x *scene, w wire) error { return errOf(w.ReadDir(w.ctx, &pb.ReadDirRequest{Path: x.dir})) }),
		p.row("Chubby.CheckSequencer", theTeam, func(x *scene, w wire) error {
			return errOf(w.CheckSequencer(w.ctx, &pb.CheckSequencerRequest{Sequencer: x.sequencer()}))
		}),
		p.row("Chubby.Read", admins, func(x *scene, w wire) error {
			return errOf(w.Read(w.ctx, &pb.ReadRequest{Questions: []*pb.Question{{Kind: pb.Question_KIND_CONTENTS, Subject: x.file, Certificate: "alice"}}}))
		}),
		p.row("Chubby.ListLocks", theTeam, func(x *scene, w wire) error { return errOf(w.ListLocks(w.ctx, &pb.ListLocksRequest{Path: x.dir})) }),
		p.row("Chubby.Follow", theTeam, func(x *scene, w wire) error {
			stream := must(w.Follow(w.ctx))
			_ = stream.Send(&pb.FollowRequest{Path: x.dir})
			return errOf(stream.Recv())
		}),
		commit("Chubby.Commit", func(x *scene) *pb.CommitRequest {
			return operation(&pb.Operation{Path: x.file, Action: &pb.Operation_Put{Put: &pb.Put{}}})
		}),
		commit("Chubby.Commit of a directory", func(x *scene) *pb.CommitRequest {
			return operation(&pb.Operation{Path: x.dir + "/new", Action: &pb.Operation_MakeDirectory{MakeDirectory: &pb.MakeDirectory{}}})
		}),
		commit("Chubby.Commit of a removal", func(x *scene) *pb.CommitRequest {
			return operation(&pb.Operation{Path: x.file, Action: &pb.Operation_Remove{Remove: &pb.Remove{}}})
		}),
		commit("Chubby.Commit of a condition", func(x *scene) *pb.CommitRequest {
			return &pb.CommitRequest{Conditions: []*pb.Condition{{Path: x.file, ContentGeneration: 1}}}
		}),
	}
}

// open uses a session of the caller's own.
func open(w wire, request *pb.OpenRequest) error {
	session, err := w.CreateSession(w.ctx, &pb.CreateSessionRequest{})
	if err != nil {
		return err
	}
	request.Call = &pb.Call{Session: session.GetSession()}
	return errOf(w.Open(w.ctx, request))
}

func (p *protocol) sessionRows() []row {
	return []row{
		p.onHandle("Chubby.KeepAlive", false, renew),
		p.onHandle("Chubby.CloseSession", true, func(_ *scene, w wire, h held) error {
			return errOf(w.CloseSession(w.ctx, &pb.CloseSessionRequest{Call: h.call}))
		}),
		p.onHandle("Chubby.Cancel", false, func(_ *scene, w wire, h held) error {
			h.call.Number = 1
			return errOf(w.Cancel(w.ctx, &pb.CancelRequest{Call: h.call}))
		}),
		p.onHandle("Chubby.Close", true, func(_ *scene, w wire, h held) error {
			return errOf(w.Close(w.ctx, &pb.CloseRequest{Call: h.call, Handle: h.handle}))
		}),
		p.onHandle("Chubby.Poison", false, func(_ *scene, w wire, h held) error {
			return errOf(w.Poison(w.ctx, &pb.PoisonRequest{Call: h.call, Handle: h.handle}))
		}),
		p.onHandle("Chubby.GetContentsAndStat by handle", false, func(_ *scene, w wire, h held) error {
			return errOf(w.GetContentsAndStat(w.ctx, &pb.GetContentsAndStatRequest{Call: h.call, Handle: h.handle}))
		}),
		p.onHandle("Chubby.SetContents", false, func(_ *scene, w wire, h held) error {
			return errOf(w.SetContents(w.ctx, &pb.SetContentsRequest{Call: h.call, Handle: h.handle}))
		}),
		p.onHandle("Chubby.SetACL", false, func(_ *scene, w wire, h held) error {
			return errOf(w.SetACL(w.ctx, &pb.SetACLRequest{Call: h.call, Handle: h.handle, Acl: &pb.ACL{Read: api.Admins}}))
		}),
		p.onHandle("Chubby.Delete", false, func(_ *scene, w wire, h held) error {
			return errOf(w.Delete(w.ctx, &pb.DeleteRequest{Call: h.call, Handle: h.handle}))
		}),
		p.onHandle("Chubby.Acquire", false, func(_ *scene, w wire, h held) error {
			return errOf(w.Acquire(w.ctx, &pb.AcquireRequest{Call: h.call, Handle: h.handle, Mode: pb.LockMode_LOCK_MODE_SHARED}))
		}),
		p.onHandle("Chubby.TryAcquire", false, func(_ *scene, w wire, h held) error {
			return errOf(w.TryAcquire(w.ctx, &pb.AcquireRequest{Call: h.call, Handle: h.handle}))
		}),
		p.onHandle("Chubby.Release", true, func(_ *scene, w wire, h held) error {
			return errOf(w.Release(w.ctx, &pb.ReleaseRequest{Call: h.call, Handle: h.handle}))
		}),
		p.onHandle("Chubby.GetSequencer", true, func(_ *scene, w wire, h held) error {
			return errOf(w.GetSequencer(w.ctx, &pb.GetSequencerRequest{Call: h.call, Handle: h.handle}))
		}),
		p.onHandle("Chubby.SetSequencer", true, func(_ *scene, w wire, h held) error {
			return errOf(w.SetSequencer(w.ctx, &pb.SetSequencerRequest{Call: h.call, Handle: h.handle, Sequencer: h.sequencer}))
		}),
	}
}

// renew finds a denial in silence. It asks about an unknown session next, whose answer comes after any lease.
func renew(_ *scene, w wire, h held) error {
	stream := must(w.KeepAlive(w.ctx))
	_ = stream.Send(&pb.KeepAliveRequest{Renewals: []*pb.Renewal{{Session: h.call.GetSession(), Epoch: h.call.GetEpoch(), Extend: true}}})
	granted := false
	for _, unknown := range []string{"first", "second"} {
		_ = stream.Send(&pb.KeepAliveRequest{Renewals: []*pb.Renewal{{Session: unknown}}})
		for answered := false; !answered; {
			response, err := stream.Recv()
			if err != nil {
				return err
			}
			for _, update := range response.GetUpdates() {
				granted, answered = granted || update.GetLeaseMs() > 0, answered || update.GetSession() == unknown
			}
		}
	}
	if !granted {
		return errors.Join(api.ErrPermission, errors.New("the renewal was ignored"))
	}
	return nil
}

func (p *protocol) adminRows() []row {
	return []row{
		p.row("Admin.AddUser", admins, func(_ *scene, w wire) error {
			hash := sha256.Sum256([]byte(unique()))
			return errOf(w.AddUser(w.ctx, &pb.AddUserRequest{Name: unique(), TokenHash: hash[:]}))
		}),
		p.row("Admin.RemoveUser", admins, func(x *scene, w wire) error {
			name := unique()
			must(x.admin.Admin().AddUser(x.ctx, name))
			x.settle()
			return errOf(w.RemoveUser(w.ctx, &pb.RemoveUserRequest{Name: name}))
		}),
		p.row("Admin.ListUsers", admins, func(_ *scene, w wire) error { return errOf(w.ListUsers(w.ctx, &pb.ListUsersRequest{})) }),
		p.row("Admin.SetQuota", admins, func(x *scene, w wire) error {
			return errOf(w.SetQuota(w.ctx, &pb.SetQuotaRequest{Quota: &pb.Quota{Path: x.dir, Limits: &pb.Amounts{Nodes: 1}}}))
		}),
		p.row("Admin.ListQuotas", admins, func(_ *scene, w wire) error { return errOf(w.ListQuotas(w.ctx, &pb.ListQuotasRequest{})) }),
	}
}
