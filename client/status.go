package client

import (
	"cmp"
	"context"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/link"
)

// Status returns the master's description of the local cell. In a cell of several
// partitions it lists each, adds their counts up, and otherwise describes the first that answers.
func (c *Client) Status(ctx context.Context) (*chubbyv1.StatusResponse, error) {
	all, failures, err := survey(ctx, c.local, func(m *link.Master) (*chubbyv1.StatusResponse, error) {
		return m.Status(ctx, &chubbyv1.StatusRequest{})
	})
	if err != nil {
		return nil, err
	}
	if len(all) == 1 {
		return all[0], nil
	}
	first := slices.Index(failures, nil)
	whole := proto.CloneOf(all[first])
	for i, each := range all {
		if failures[i] != nil {
			all[i] = &chubbyv1.StatusResponse{Unavailable: failures[i].Error()}
		} else if i != first {
			addCounts(whole, each)
			whole.NoSpace = cmp.Or(whole.GetNoSpace(), each.GetNoSpace())
		}
	}
	whole.Epoch, whole.Partitions = all[first].GetEpoch(), all
	return whole, nil
}

// Connected reports whether the client is in touch with a master of the local cell.
func (c *Client) Connected() bool {
	return slices.ContainsFunc(c.local.links.Links(), (*link.Link).Connected)
}
