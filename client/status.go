package client

import (
	"context"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/link"
)

// Status returns the master's description of the local cell.
func (c *Client) Status(ctx context.Context) (*chubbyv1.StatusResponse, error) {
	status, _, err := retry(ctx, c.local, nil, func(m *link.Master) (*chubbyv1.StatusResponse, error) {
		return m.Status(ctx, &chubbyv1.StatusRequest{})
	})
	return status, err
}

// Connected reports whether the client is in touch with the local cell's master.
func (c *Client) Connected() bool { return c.local.link.Connected() }
