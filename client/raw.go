package client

import (
	"cmp"
	"context"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/link"
)

// Links returns the connections to the local cell. Like [Client.Retry] and [Client.LockPage]
// it is for Chubby's own converters, which serve sessions that are not the library's.
func (c *Client) Links() *link.Set { return c.local.links }

// Retry has send make a call of the protocol, with this client's rights, until the
// master of a partition answers it. The call must do no harm when repeated. inDoubt
// means that Retry gave up after an attempt that a master may have acted on.
func (c *Client) Retry(ctx context.Context, partition int, send func(*link.Master) error) (inDoubt bool, err error) {
	parts, err := c.local.parts(ctx)
	if err != nil {
		return false, err
	}
	if partition < 0 || partition >= len(parts) {
		return false, api.Errorf(api.ErrNotFound, "there is no partition %d: the cell has %d, numbered from 0", partition, len(parts))
	}
	_, inDoubt, err = retry(ctx, parts[partition], nil, func(m *link.Master) (struct{}, error) { return struct{}{}, send(m) })
	return inDoubt, err
}

// LockPage returns the first of [Client.Locks] whose paths come after the given one.
func (c *Client) LockPage(ctx context.Context, path, after string) (*chubbyv1.ListLocksResponse, error) {
	p, parts, err := c.subtree(ctx, path)
	if err := cmp.Or(err, checkText(after)); err != nil {
		return nil, err
	}
	all, err := inquireEach(ctx, parts, func(m *link.Master) (*chubbyv1.ListLocksResponse, error) {
		return m.ListLocks(ctx, &chubbyv1.ListLocksRequest{Path: p.wire(), After: after})
	})
	if err != nil {
		return nil, err
	}
	locks, more := mergePages(all, (*chubbyv1.ListLocksResponse).GetLocks, (*chubbyv1.LockState).GetPath)
	return &chubbyv1.ListLocksResponse{Locks: locks[:min(len(locks), api.MaxPageSize)], More: more || len(locks) > api.MaxPageSize}, nil
}
