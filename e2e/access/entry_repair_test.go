package access

import (
	"errors"
	"io"
	"math/rand/v2"
	"slices"

	"google.golang.org/grpc"

	pb "github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/e2e/internal/rig"
)

// repairRows add only a learner that never starts, so the cell is none the worse.
func repairRows(tb *table) []row {
	p := &protocol{tb.cell.Addresses()[0], map[caller]*grpc.ClientConn{}}
	nobody := rig.Address(rig.Port(tb.t))
	members := func(x *scene) []*pb.Member {
		w := p.as(x, admin)
		return must(pb.NewRepairClient(p.conns[admin]).ListMembers(w.ctx, &pb.ListMembersRequest{})).GetMembers()
	}
	add := func(w wire, c pb.RepairClient) error {
		return errOf(c.AddMember(w.ctx, &pb.AddMemberRequest{Name: "spare", PeerAddress: nobody, Nonce: rand.Uint32()}))
	}
	// remove leaves the cell as it was, and fails the test unless the learner was there as expected.
	remove := func(x *scene, expected bool) {
		all := members(x)
		if i := slices.IndexFunc(all, (*pb.Member).GetLearner); i >= 0 != expected {
			x.t.Errorf("the members are %v", all)
		} else if expected {
			must(pb.NewRepairClient(p.conns[admin]).RemoveMember(x.ctx, &pb.RemoveMemberRequest{Id: all[i].GetId()}))
		}
	}
	call := func(name string, do func(x *scene, w wire, c pb.RepairClient) error) row {
		return row{"Repair." + name, admins, func(x *scene, as caller) error {
			w := p.as(x, as)
			return fromWire(do(x, w, pb.NewRepairClient(p.conns[as])))
		}}
	}
	return []row{
		call("ListMembers", func(_ *scene, w wire, c pb.RepairClient) error {
			return errOf(c.ListMembers(w.ctx, &pb.ListMembersRequest{}))
		}),
		call("Verify", func(_ *scene, w wire, c pb.RepairClient) error { return errOf(c.Verify(w.ctx, &pb.VerifyRequest{})) }),
		call("MoveMaster", func(x *scene, w wire, c pb.RepairClient) error {
			return errOf(c.MoveMaster(w.ctx, &pb.MoveMasterRequest{Id: members(x)[0].GetId()}))
		}),
		call("AddMember", func(x *scene, w wire, c pb.RepairClient) error {
			err := add(w, c)
			remove(x, err == nil)
			return err
		}),
		call("RemoveMember", func(x *scene, w wire, c pb.RepairClient) error {
			owner := p.as(x, admin)
			check(x.t, add(owner, pb.NewRepairClient(p.conns[admin])))
			err := errOf(c.RemoveMember(w.ctx, &pb.RemoveMemberRequest{Id: members(x)[1].GetId()}))
			remove(x, err != nil)
			return err
		}),
		call("Backup", func(_ *scene, w wire, c pb.RepairClient) (err error) {
			for stream := must(c.Backup(w.ctx, &pb.BackupRequest{})); err == nil; {
				_, err = stream.Recv()
			}
			if errors.Is(err, io.EOF) {
				return nil
			}
			return err
		}),
	}
}
