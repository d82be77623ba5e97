package restfront

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/api/restv1"
	"github.com/chubby/chubby/internal/link"
	"github.com/chubby/chubby/internal/partition"
)

func isChildEvent(kind chubbyv1.EventKind) bool {
	return kind == chubbyv1.EventKind_EVENT_KIND_CHILD_ADDED || kind == chubbyv1.EventKind_EVENT_KIND_CHILD_REMOVED || kind == chubbyv1.EventKind_EVENT_KIND_CHILD_MODIFIED
}

func (s service) Open(ctx context.Context, in *restv1.OpenRequest) (*chubbyv1.OpenResponse, error) {
	r := requestOf(ctx)
	links, err := s.links(r)
	if err != nil {
		return nil, err
	}
	request := &chubbyv1.OpenRequest{
		Path: in.GetPath(), Write: in.GetWrite(), ChangeAcl: in.GetChangeAcl(), Events: in.GetEvents(), Tag: in.GetTag(),
		LockDelayMs: *cmp.Or(in.LockDelayMs, new(api.DefaultLockDelay.Milliseconds())),
		Creation:    in.GetCreation(), Directory: in.GetDirectory(), Ephemeral: in.GetEphemeral(), Contents: in.GetContents(), Acl: in.GetAcl(),
	}
	_, rest, _ := api.SplitPath(in.GetPath())
	home := partition.Of(rest, len(links))
	apart := home != partition.OfChildren(rest, len(links))
	if apart {
		request.Events = slices.DeleteFunc(slices.Clone(in.GetEvents()), isChildEvent)
	}
	var created string
	if in.GetParents() && in.GetCreation() != chubbyv1.Creation_CREATION_UNSPECIFIED {
		created = in.GetPath()
	}
	opened, err := withParents(s.Server, r, created, func() (*chubbyv1.OpenResponse, error) {
		return s.open(r, atNode(in.GetSession(), in.GetPath()), request)
	})
	if err != nil || len(links) == 1 {
		return opened, err
	}
	h := handle{partition: home, id: opened.GetHandle()}
	if apart && opened.GetStat().GetDirectory() {
		h.directory = in.GetPath()
		if h.twin, err = s.openTwin(r, in); err != nil && r.key == "" {
			_ = s.closeHandle(r, atNode(in.GetSession(), in.GetPath()), h.id) // Otherwise it ends with the session.
		}
	}
	opened.Handle = h.String()
	return opened, err
}

func (s *Server) open(r *request, at locator, request *chubbyv1.OpenRequest) (*chubbyv1.OpenResponse, error) {
	send := func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.OpenResponse, error) {
		attempt := proto.CloneOf(request)
		attempt.Call = c
		return m.Open(ctx, attempt)
	}
	if r.key != "" { // The caller can ask again, and must then get the same answer.
		return change(s, r, at, send)
	}
	ctx, cancel := s.callContext(r)
	defer cancel()
	opened, err := take(ctx, s, r, at, send)
	if _, undone := errors.AsType[withdrawn](err); undone && request.GetCreation() != chubbyv1.Creation_CREATION_UNSPECIFIED {
		err = outcomeUnknown(err) // The handle is gone, but a node that it created stays.
	}
	return opened, err
}

// openTwin returns the id of a handle for the events of a directory's children, or "" if none are wanted.
func (s *Server) openTwin(r *request, in *restv1.OpenRequest) (string, error) {
	events := slices.DeleteFunc(slices.Clone(in.GetEvents()), func(kind chubbyv1.EventKind) bool { return !isChildEvent(kind) })
	if len(events) == 0 {
		return "", nil
	}
	twin, err := s.open(r, atChildren(in.GetSession(), in.GetPath()), &chubbyv1.OpenRequest{Path: in.GetPath(), Children: true, Events: events, Tag: in.GetTag()})
	if errors.Is(err, api.ErrNotFound) || errors.Is(err, api.ErrWrongType) {
		return "", nil // Deleted meanwhile, as the first handle is about to be told.
	}
	return twin.GetHandle(), err
}

func (s service) Close(ctx context.Context, in *restv1.HandleRequest) (*restv1.Empty, error) {
	r, h := requestOf(ctx), parseHandle(in.GetHandle())
	err := s.closeHandle(r, atHandle(in), h.id)
	if err == nil && h.twin != "" {
		err = s.closeHandle(r, atChildren(in.GetSession(), h.directory), h.twin)
	}
	return &restv1.Empty{}, err
}

func (s *Server) closeHandle(r *request, at locator, id string) error {
	_, err := ask(s, r, at, func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.CloseResponse, error) {
		return m.Close(ctx, &chubbyv1.CloseRequest{Call: c, Handle: id})
	})
	return err
}

func (s service) Poison(ctx context.Context, in *restv1.HandleRequest) (*restv1.Empty, error) {
	_, err := ask(s.Server, requestOf(ctx), atHandle(in), func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.PoisonResponse, error) {
		return m.Poison(ctx, &chubbyv1.PoisonRequest{Call: c, Handle: idOf(in)})
	})
	return &restv1.Empty{}, err
}
