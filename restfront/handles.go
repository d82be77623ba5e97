package restfront

import (
	"context"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/api/restv1"
	"github.com/chubby/chubby/internal/link"
)

func (s service) GetContentsAndStat(ctx context.Context, in *restv1.HandleRequest) (*restv1.File, error) {
	out, err := ask(s.Server, requestOf(ctx), in.GetSession(), func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.GetContentsAndStatResponse, error) {
		return m.GetContentsAndStat(ctx, &chubbyv1.GetContentsAndStatRequest{Call: c, Handle: in.GetHandle()})
	})
	return &restv1.File{Stat: out.GetStat(), Contents: out.GetContents()}, err
}

func (s service) GetStat(ctx context.Context, in *restv1.HandleRequest) (*chubbyv1.Stat, error) {
	out, err := ask(s.Server, requestOf(ctx), in.GetSession(), func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.GetStatResponse, error) {
		return m.GetStat(ctx, &chubbyv1.GetStatRequest{Call: c, Handle: in.GetHandle()})
	})
	return out.GetStat(), err
}

func (s service) ReadDir(ctx context.Context, in *restv1.ReadDirRequest) (*restv1.Listing, error) {
	out, err := ask(s.Server, requestOf(ctx), in.GetSession(), func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.ReadDirResponse, error) {
		return m.ReadDir(ctx, &chubbyv1.ReadDirRequest{Call: c, Handle: in.GetHandle(), After: in.GetAfter(), Limit: in.GetLimit()})
	})
	return &restv1.Listing{Entries: out.GetEntries(), More: out.GetMore()}, err
}

func (s service) SetContents(ctx context.Context, in *restv1.SetContentsRequest) (*chubbyv1.Stat, error) {
	out, err := change(s.Server, requestOf(ctx), in.GetSession(), func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.SetContentsResponse, error) {
		return m.SetContents(ctx, &chubbyv1.SetContentsRequest{Call: c, Handle: in.GetHandle(), Contents: in.GetContents(), IfGeneration: in.IfGeneration})
	})
	return out.GetStat(), err
}

func (s service) SetACL(ctx context.Context, in *restv1.SetACLRequest) (*chubbyv1.Stat, error) {
	out, err := change(s.Server, requestOf(ctx), in.GetSession(), func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.SetACLResponse, error) {
		return m.SetACL(ctx, &chubbyv1.SetACLRequest{Call: c, Handle: in.GetHandle(), Acl: in.GetAcl(), IfGeneration: in.IfGeneration})
	})
	return out.GetStat(), err
}

func (s service) Delete(ctx context.Context, in *restv1.HandleRequest) (*restv1.Empty, error) {
	_, err := change(s.Server, requestOf(ctx), in.GetSession(), func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.DeleteResponse, error) {
		return m.Delete(ctx, &chubbyv1.DeleteRequest{Call: c, Handle: in.GetHandle()})
	})
	return &restv1.Empty{}, err
}
