package restfront

import (
	"context"
	"errors"
	"path"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/api/restv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/link"
)

func (s service) Commit(ctx context.Context, in *restv1.CommitRequest) (*chubbyv1.CommitResponse, error) {
	return s.commitOnce(requestOf(ctx), in)
}

func (s *Server) commitOnce(r *request, in *restv1.CommitRequest) (*chubbyv1.CommitResponse, error) {
	var first, created string
	if operations := in.GetOperations(); len(operations) > 0 {
		if first = operations[0].GetPath(); in.GetParents() {
			created = first
		}
	} else if conditions := in.GetConditions(); len(conditions) > 0 {
		first = conditions[0].GetPath()
	}
	return withParents(s, r, created, func() (*chubbyv1.CommitResponse, error) {
		return change(s, r, atNode("", first), func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.CommitResponse, error) {
			return m.Commit(ctx, &chubbyv1.CommitRequest{Call: c, Conditions: in.GetConditions(), Sequencers: in.GetSequencers(), Operations: in.GetOperations()})
		})
	})
}

// withParents runs create and, if something was missing, runs it again after
// making the directory of node. With no node it makes nothing.
func withParents[R any](s *Server, r *request, node string, create func() (R, error)) (R, error) {
	result, err := create()
	if _, rest, _ := api.SplitPath(node); rest == "" || !errors.Is(err, api.ErrNotFound) {
		return result, err
	}
	ctx, cancel := s.callContext(r)
	defer cancel()
	if err := r.client.MkdirAll(ctx, path.Dir(node)); err != nil {
		return result, err
	}
	return create()
}

// apply commits a transaction of one put or removal, and returns the node's metadata.
func (s *Server) apply(ctx context.Context, r *request, t client.Transaction) (*chubbyv1.Stat, error) {
	if r.key == "" { // The library's way leaves no receipt in the cell.
		result, err := r.client.Commit(ctx, t)
		if err != nil {
			return nil, err
		}
		return statMessage(result.Stats[0]), nil
	}
	op := &chubbyv1.Operation{Path: t.Do[0].Path, Action: &chubbyv1.Operation_Put{Put: &chubbyv1.Put{Contents: t.Do[0].Contents}}}
	if t.Do[0].Action == client.Remove {
		op.Action = &chubbyv1.Operation_Remove{Remove: &chubbyv1.Remove{}}
	}
	in := &restv1.CommitRequest{Operations: []*chubbyv1.Operation{op}, Parents: t.Parents}
	for _, sequencer := range t.Sequencers {
		if _, err := sequencer.Hold(); err != nil {
			return nil, err
		}
		in.Sequencers = append(in.Sequencers, string(sequencer))
	}
	for _, c := range t.If {
		in.Conditions = append(in.Conditions, &chubbyv1.Condition{Path: c.Path, Absent: c.Absent, Instance: c.Instance, ContentGeneration: c.ContentGeneration})
	}
	result, err := s.commitOnce(r, in)
	if err != nil {
		return nil, err
	}
	return result.GetStats()[0], nil
}
