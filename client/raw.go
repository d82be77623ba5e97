package client

import (
	"context"

	"github.com/chubby/chubby/internal/link"
)

// Link returns the connection to the local cell. Like [Client.Retry] it is for
// Chubby's own converters, which serve sessions that are not the library's.
func (c *Client) Link() *link.Link { return c.local.link }

// Retry has send make a call of the protocol, with this client's rights, until
// a master answers it. The call must do no harm when repeated. inDoubt means
// that Retry gave up after an attempt that a master may have acted on.
func (c *Client) Retry(ctx context.Context, send func(*link.Master) error) (inDoubt bool, err error) {
	_, inDoubt, err = retry(ctx, c.local, nil, func(m *link.Master) (struct{}, error) { return struct{}{}, send(m) })
	return inDoubt, err
}
