package access

import (
	"errors"

	"github.com/chubby/chubby/api"
	pb "github.com/chubby/chubby/api/chubbyv1"
)

// lightRows are the calls in which a caller makes up a handle on the scene's file.
func (p *protocol) lightRows() []row {
	onLight := func(name string, do func(x *scene, w wire, h *pb.LightHandle) error) row {
		return p.row(name, theTeam, func(x *scene, w wire) error {
			return do(x, w, &pb.LightHandle{Path: x.file, Instance: must(x.admin.Stat(x.ctx, x.file)).Instance, Write: true, ChangeAcl: true})
		})
	}
	return []row{
		p.row("Chubby.Changes", admins, func(_ *scene, w wire) error { return errOf(must(w.Changes(w.ctx, &pb.ChangesRequest{})).Recv()) }),
		p.row("Chubby.Open of a light handle", theTeam, func(x *scene, w wire) error {
			return errOf(w.Open(w.ctx, &pb.OpenRequest{Path: x.dir + "/new", Light: true, Creation: pb.Creation_CREATION_MUST}))
		}),
		onLight("Chubby.SetContents by light handle", func(_ *scene, w wire, h *pb.LightHandle) error {
			return errOf(w.SetContents(w.ctx, &pb.SetContentsRequest{Light: h}))
		}),
		onLight("Chubby.SetACL by light handle", func(_ *scene, w wire, h *pb.LightHandle) error {
			return errOf(w.SetACL(w.ctx, &pb.SetACLRequest{Light: h, Acl: &pb.ACL{Read: api.Admins}}))
		}),
		onLight("Chubby.Delete by light handle", func(_ *scene, w wire, h *pb.LightHandle) error {
			return errOf(w.Delete(w.ctx, &pb.DeleteRequest{Light: h}))
		}),
		onLight("Chubby.SetSequencer by light handle", func(x *scene, w wire, h *pb.LightHandle) error {
			return errOf(w.SetSequencer(w.ctx, &pb.SetSequencerRequest{Light: h, Sequencer: x.sequencer()}))
		}),
		onLight("Chubby.Reopen", reopen),
	}
}

// reopen finds a denial in the handle's end.
func reopen(_ *scene, w wire, h *pb.LightHandle) error {
	session, err := w.CreateSession(w.ctx, &pb.CreateSessionRequest{Light: true})
	if err != nil {
		return err
	}
	h.Events = []pb.EventKind{pb.EventKind_EVENT_KIND_CONTENTS_MODIFIED}
	response, err := w.Reopen(w.ctx, &pb.ReopenRequest{Call: &pb.Call{Session: session.GetSession()}, Handles: []*pb.LightHandle{h}})
	switch {
	case err != nil || response.GetHandles()[0] != "":
		return err
	case response.GetEvents()[0].GetKind() == pb.EventKind_EVENT_KIND_ACCESS_REVOKED:
		return api.ErrPermission
	}
	return errors.New("the handle has ended for another reason")
}
