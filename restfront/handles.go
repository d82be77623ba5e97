package restfront

import (
	"context"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/api/restv1"
	"github.com/chubby/chubby/internal/link"
)

func (s service) GetContentsAndStat(ctx context.Context, in *restv1.HandleRequest) (*restv1.File, error) {
	out, err := ask(s.Server, requestOf(ctx), atHandle(in), func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.GetContentsAndStatResponse, error) {
		return m.GetContentsAndStat(ctx, &chubbyv1.GetContentsAndStatRequest{Call: c, Handle: idOf(in)})
	})
	return &restv1.File{Stat: out.GetStat(), Contents: out.GetContents()}, err
}

func (s service) GetStat(ctx context.Context, in *restv1.HandleRequest) (*chubbyv1.Stat, error) {
	out, err := ask(s.Server, requestOf(ctx), atHandle(in), func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.GetStatResponse, error) {
		return m.GetStat(ctx, &chubbyv1.GetStatRequest{Call: c, Handle: idOf(in)})
	})
	return out.GetStat(), err
}

func (s service) ReadDir(ctx context.Context, in *restv1.ReadDirRequest) (*restv1.Listing, error) {
	h, at := parseHandle(in.GetHandle()), atHandle(in)
	if h.directory != "" {
		h.id, at = "", atChildren("", h.directory)
	}
	out, err := ask(s.Server, requestOf(ctx), at, func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.ReadDirResponse, error) {
		return m.ReadDir(ctx, &chubbyv1.ReadDirRequest{Call: c, Handle: h.id, Path: h.directory, After: in.GetAfter(), Limit: in.GetLimit()})
	})
	if h.directory != "" { // A handle that is still good after the read was good during it.
		if _, err := s.GetStat(ctx, &restv1.HandleRequest{Session: in.GetSession(), Handle: in.GetHandle()}); err != nil {
			return nil, err
		}
	}
	return &restv1.Listing{Entries: out.GetEntries(), More: out.GetMore()}, err
}

func (s service) SetContents(ctx context.Context, in *restv1.SetContentsRequest) (*chubbyv1.Stat, error) {
	out, err := change(s.Server, requestOf(ctx), atHandle(in), func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.SetContentsResponse, error) {
		return m.SetContents(ctx, &chubbyv1.SetContentsRequest{Call: c, Handle: idOf(in), Contents: in.GetContents(), IfGeneration: in.IfGeneration})
	})
	return out.GetStat(), err
}

func (s service) SetACL(ctx context.Context, in *restv1.SetACLRequest) (*chubbyv1.Stat, error) {
	out, err := change(s.Server, requestOf(ctx), atHandle(in), func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.SetACLResponse, error) {
		return m.SetACL(ctx, &chubbyv1.SetACLRequest{Call: c, Handle: idOf(in), Acl: in.GetAcl(), IfGeneration: in.IfGeneration})
	})
	return out.GetStat(), err
}

func (s service) Delete(ctx context.Context, in *restv1.HandleRequest) (*restv1.Empty, error) {
	_, err := change(s.Server, requestOf(ctx), atHandle(in), func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.DeleteResponse, error) {
		return m.Delete(ctx, &chubbyv1.DeleteRequest{Call: c, Handle: idOf(in)})
	})
	return &restv1.Empty{}, err
}
