package access

import (
	"github.com/chubby/chubby/api"
	pb "github.com/chubby/chubby/api/chubbyv1"
)

// observeRows are the calls with which a cell is watched. Of the table's callers, only admin is in "proxies".
func (p *protocol) observeRows() []row {
	return []row{
		p.row("Admin.Announce", admins, func(_ *scene, w wire) error {
			return errOf(w.Announce(w.ctx, &pb.AnnounceRequest{Server: &pb.Server{Role: "dns"}}))
		}),
		p.row("Admin.Describe", anyoneKnown, func(_ *scene, w wire) error { return errOf(w.Describe(w.ctx, &pb.DescribeRequest{})) }),
		p.row("Admin.GetActivity", admins, func(_ *scene, w wire) error { return errOf(w.GetActivity(w.ctx, &pb.GetActivityRequest{})) }),
		p.row("Admin.ListSessions", admins, func(_ *scene, w wire) error { return errOf(w.ListSessions(w.ctx, &pb.ListSessionsRequest{})) }),
		p.row("Admin.ListBlockers", theTeam, func(x *scene, w wire) error {
			return errOf(w.ListBlockers(w.ctx, &pb.ListBlockersRequest{Path: x.dir}))
		}),
		p.row("Admin.EndSession", admins, func(x *scene, w wire) error {
			owner := p.as(x, x.alice)
			call := &pb.Call{Session: must(owner.CreateSession(owner.ctx, &pb.CreateSessionRequest{LeaseMs: api.MaxLease.Milliseconds()})).GetSession()}
			handle := must(owner.Open(owner.ctx, &pb.OpenRequest{Call: call, Path: x.file, Write: true})).GetHandle()
			must(owner.Acquire(owner.ctx, &pb.AcquireRequest{Call: call, Handle: handle}))
			label := must(owner.ListLocks(owner.ctx, &pb.ListLocksRequest{Path: x.file})).GetLocks()[0].GetHolders()[0].GetSessionLabel()
			x.settle()
			return errOf(w.EndSession(w.ctx, &pb.EndSessionRequest{Label: label}))
		}),
	}
}
