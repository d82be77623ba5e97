package client

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"unicode/utf8"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/cache"
	"github.com/chubby/chubby/internal/link"
)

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
// It leaves out a partition that is down. The servers are known to partition 0.
func (c *Client) Describe(ctx context.Context) (*chubbyv1.DescribeResponse, error) {
	all, failures, err := survey(ctx, c.local, func(m *link.Master) (*chubbyv1.DescribeResponse, error) {
		return m.Admin().Describe(ctx, &chubbyv1.DescribeRequest{})
	})
	if err != nil {
		return nil, err
	}
	first := slices.Index(failures, nil)
	whole := all[first]
	for _, each := range all[first+1:] {
		addCounts(whole.GetStored(), each.GetStored())
		addCounts(whole.GetInUse(), each.GetInUse())
		if whole.Calls = addRates(whole.GetCalls(), each.GetCalls()); each != nil && each.GetMastershipMs() < whole.GetMastershipMs() {
			whole.MastershipMs, whole.FailOverMs = each.GetMastershipMs(), each.GetFailOverMs()
		}
	}
	return whole, nil
}

// subtree returns the partitions that may hold some of the subtree at path.
func (c *Client) subtree(ctx context.Context, path string) (place, []*part, error) {
	p, err := c.route(ctx, path)
	if err != nil {
		return p, nil, err
	}
	parts, err := p.cell.parts(ctx)
	if len(parts) > 1 {
		if e, err := (query{place: p}).fetch(ctx, nil, false); err == nil && e.absent == nil && !e.file.Stat.Directory {
			parts = []*part{p.among(parts, cache.Stat)}
		}
	}
	return p, parts, err
}

// Locks yields the locks at or below path that are held, waited for or in their
// lock-delay, in order of path. An error is the last thing that it yields.
func (c *Client) Locks(ctx context.Context, path string) iter.Seq2[*chubbyv1.LockState, error] {
	return pages((*chubbyv1.LockState).GetPath, func(after string) ([]*chubbyv1.LockState, bool, error) {
		page, err := c.LockPage(ctx, path, after)
		return page.GetLocks(), page.GetMore(), err
	})
}

// Blockers returns the sessions whose caches writes at or below path are waiting for.
func (c *Client) Blockers(ctx context.Context, path string) (*chubbyv1.ListBlockersResponse, error) {
	p, parts, err := c.subtree(ctx, path)
	if err != nil {
		return nil, err
	}
	all, err := inquireEach(ctx, parts, func(m *link.Master) (*chubbyv1.ListBlockersResponse, error) {
		return m.Admin().ListBlockers(ctx, &chubbyv1.ListBlockersRequest{Path: p.wire()})
	})
	if err != nil {
		return nil, err
	}
	whole := all[0]
	for _, each := range all[1:] {
		whole.Blockers, whole.Count = append(whole.Blockers, each.GetBlockers()...), whole.GetCount()+each.GetCount()
	}
	slices.SortStableFunc(whole.GetBlockers(), func(a, b *chubbyv1.Blocker) int { return cmp.Compare(b.GetWaitedMs(), a.GetWaitedMs()) })
	return whole, nil
}

// Activity returns the busiest calls, principals and paths of the last few seconds. It leaves out a partition that is down.
func (a Admin) Activity(ctx context.Context) (*chubbyv1.GetActivityResponse, error) {
	all, _, err := survey(ctx, a.cell, func(m *link.Master) (*chubbyv1.GetActivityResponse, error) {
		return m.Admin().GetActivity(ctx, &chubbyv1.GetActivityRequest{})
	})
	if err != nil {
		return nil, err
	}
	whole := &chubbyv1.GetActivityResponse{}
	for _, each := range all {
		whole.Calls = addRates(whole.GetCalls(), each.GetCalls())
		whole.Principals = addRates(whole.GetPrincipals(), each.GetPrincipals())
		whole.Paths = addRates(whole.GetPaths(), each.GetPaths())
	}
	return whole, nil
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
		list := func(m *link.Master) (*chubbyv1.ListSessionsResponse, error) {
			return m.Admin().ListSessions(ctx, &chubbyv1.ListSessionsRequest{Principal: filter.Principal, Path: filter.Path, Label: filter.Label, After: after})
		}
		parts, err := a.partsOf(ctx, filter.Label)
		if err != nil {
			return nil, false, err
		}
		all, err := inquireEach(ctx, parts, list)
		sessions, more := mergePages(all, (*chubbyv1.ListSessionsResponse).GetSessions, (*chubbyv1.SessionState).GetLabel)
		return sessions, more, err
	})
}

// partsOf returns the one partition that has the session with a label, or all if that is empty.
func (a Admin) partsOf(ctx context.Context, label string) ([]*part, error) {
	parts, err := a.cell.parts(ctx)
	if len(parts) <= 1 || label == "" {
		return parts, err
	}
	_, failures, err := survey(ctx, a.cell, func(m *link.Master) (*chubbyv1.ListSessionsResponse, error) {
		return m.Admin().ListSessions(ctx, &chubbyv1.ListSessionsRequest{Label: label})
	})
	if err != nil {
		return nil, err
	}
	return parts[slices.Index(failures, nil):][:1], nil
}

// EndSession stops a session from being renewed, and says what is left of its
// lease. It then ends as if its client had crashed, so its locks get their lock-delay.
func (a Admin) EndSession(ctx context.Context, label string) (*chubbyv1.EndSessionResponse, error) {
	if err := checkText(label); err != nil {
		return nil, err
	}
	parts, err := a.partsOf(ctx, label)
	if err != nil {
		return nil, err
	}
	response, inDoubt, err := retry(ctx, parts[0], nil, func(m *link.Master) (*chubbyv1.EndSessionResponse, error) {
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
