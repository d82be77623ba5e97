package client

import (
	"context"
	"iter"
	"unicode/utf8"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/link"
)

// inquire makes a call that needs no session, and does no harm when repeated.
func inquire[R any](ctx context.Context, c *cell, send func(*link.Master) (R, error)) (R, error) {
	response, _, err := retry(ctx, c, nil, send)
	return response, err
}

// checkText refuses what the protocol cannot carry.
func checkText(texts ...string) error {
	for _, text := range texts {
		if !utf8.ValidString(text) {
			return api.Errorf(api.ErrInvalid, "%.100q is not valid UTF-8", text)
		}
	}
	return nil
}

// Describe returns the local cell's proxies and converters, and counts of what it holds and serves.
func (c *Client) Describe(ctx context.Context) (*chubbyv1.DescribeResponse, error) {
	return inquire(ctx, c.local, func(m *link.Master) (*chubbyv1.DescribeResponse, error) {
		return m.Admin().Describe(ctx, &chubbyv1.DescribeRequest{})
	})
}

// Locks yields the locks at or below path that are held, waited for or in their
// lock-delay, in order of path. An error is the last thing that it yields.
func (c *Client) Locks(ctx context.Context, path string) iter.Seq2[*chubbyv1.LockState, error] {
	return pages((*chubbyv1.LockState).GetPath, func(after string) ([]*chubbyv1.LockState, bool, error) {
		p, err := c.route(ctx, path)
		if err != nil {
			return nil, false, err
		}
		page, err := inquire(ctx, p.cell, func(m *link.Master) (*chubbyv1.ListLocksResponse, error) {
			return m.ListLocks(ctx, &chubbyv1.ListLocksRequest{Path: p.wire(), After: after})
		})
		return page.GetLocks(), page.GetMore(), err
	})
}

// Blockers returns the sessions whose caches writes at or below path are waiting for.
func (c *Client) Blockers(ctx context.Context, path string) (*chubbyv1.ListBlockersResponse, error) {
	p, err := c.route(ctx, path)
	if err != nil {
		return nil, err
	}
	return inquire(ctx, p.cell, func(m *link.Master) (*chubbyv1.ListBlockersResponse, error) {
		return m.Admin().ListBlockers(ctx, &chubbyv1.ListBlockersRequest{Path: p.wire()})
	})
}

// Activity returns the busiest calls, principals and paths of the last few seconds.
func (a Admin) Activity(ctx context.Context) (*chubbyv1.GetActivityResponse, error) {
	return inquire(ctx, a.cell, func(m *link.Master) (*chubbyv1.GetActivityResponse, error) {
		return m.Admin().GetActivity(ctx, &chubbyv1.GetActivityRequest{})
	})
}

// SessionFilter narrows [Admin.Sessions] by each field that is set.
type SessionFilter struct {
	Principal string
	// Path is a subtree of which the session has a node open.
	Path string
	// Label names one session, which then comes with its handles.
	Label string
}

// Sessions yields sessions in order of label. An error is the last thing that it yields.
func (a Admin) Sessions(ctx context.Context, filter SessionFilter) iter.Seq2[*chubbyv1.SessionState, error] {
	return pages((*chubbyv1.SessionState).GetLabel, func(after string) ([]*chubbyv1.SessionState, bool, error) {
		if err := checkText(filter.Principal, filter.Path, filter.Label); err != nil {
			return nil, false, err
		}
		page, err := inquire(ctx, a.cell, func(m *link.Master) (*chubbyv1.ListSessionsResponse, error) {
			return m.Admin().ListSessions(ctx, &chubbyv1.ListSessionsRequest{Principal: filter.Principal, Path: filter.Path, Label: filter.Label, After: after})
		})
		return page.GetSessions(), page.GetMore(), err
	})
}

// EndSession stops a session from being renewed, and says what is left of its
// lease. It then ends as if its client had crashed, so its locks get their lock-delay.
func (a Admin) EndSession(ctx context.Context, label string) (*chubbyv1.EndSessionResponse, error) {
	if err := checkText(label); err != nil {
		return nil, err
	}
	response, inDoubt, err := retry(ctx, a.cell, nil, func(m *link.Master) (*chubbyv1.EndSessionResponse, error) {
		return m.Admin().EndSession(ctx, &chubbyv1.EndSessionRequest{Label: label})
	})
	if inDoubt {
		return nil, outcomeUnknown(ctx, err)
	}
	return response, err
}

// pages yields the items of a listing, each page of which starts after the key of the last item.
func pages[T any](key func(T) string, fetch func(after string) (items []T, more bool, err error)) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for after := ""; ; {
			items, more, err := fetch(after)
			if err != nil {
				var none T
				yield(none, err)
				return
			}
			for _, item := range items {
				if after = key(item); !yield(item, nil) {
					return
				}
			}
			if !more {
				return
			}
		}
	}
}
