package rules

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

const (
	// maxQuotaBytes bounds the names of all quotas, each with quotaOverhead, so that their list fits one message.
	maxQuotaBytes = 3 << 20
	quotaOverhead = 150
	// anyPrincipal names the limits of a principal that has not been given its own.
	anyPrincipal = "*"
)

// quotas holds limits by the path of a subtree, which starts with a slash, or by principal.
type quotas struct {
	limits    map[string]*chubbyv1.Amounts
	nameBytes int
	accounts  map[string]*account
	// sweepAt is the number of accounts at which idle ones are forgotten.
	sweepAt int
}

func (m *Master) restoreQuota(name string, limits *chubbyv1.Amounts) error {
	m.quotas.limits[name] = limits
	m.quotas.nameBytes += len(name) + quotaOverhead
	return nil
}

func (m *Master) setQuota(c *Call, r *chubbyv1.SetQuotaRequest) (*chubbyv1.SetQuotaResponse, error) {
	if err := m.permitAdmin(c); err != nil {
		return nil, err
	}
	name, err := m.quotaName(r.GetQuota())
	if err != nil {
		return nil, err
	}
	limits, q := r.GetQuota().GetLimits(), &m.quotas
	if ofSubtree(limits)|ofPrincipal(limits) == 0 {
		limits = nil
	} else if q.limits[name] == nil && q.nameBytes+len(name)+quotaOverhead > maxQuotaBytes {
		return nil, api.Errorf(api.ErrOverLimit, "the cell has reached its limit of quotas, at %d", len(q.limits))
	}
	m.replaceQuota(name, limits)
	m.edits++
	m.audit(c.who, "quota_set", name, fmt.Sprintf("bytes=%d nodes=%d sessions=%d handles=%d waiters=%d rate=%d",
		limits.GetBytes(), limits.GetNodes(), limits.GetSessions(), limits.GetHandles(), limits.GetWaiters(), limits.GetRequestsPerSecond()))
	return &chubbyv1.SetQuotaResponse{}, nil
}

// replaceQuota removes the quota if limits is nil.
func (m *Master) replaceQuota(name string, limits *chubbyv1.Amounts) {
	if q := &m.quotas; q.limits[name] != nil {
		delete(q.limits, name)
		q.nameBytes -= len(name) + quotaOverhead
	}
	if limits == nil {
		m.erase(quotaPrefix + name)
		return
	}
	m.save(quotaPrefix+name, limits)
	_ = m.restoreQuota(name, limits) // It never fails.
}

func ofSubtree(a *chubbyv1.Amounts) uint64 { return a.GetBytes() | a.GetNodes() }

func ofPrincipal(a *chubbyv1.Amounts) uint64 {
	return a.GetSessions() | a.GetHandles() | a.GetWaiters() | a.GetRequestsPerSecond()
}

func (m *Master) quotaName(q *chubbyv1.Quota) (string, error) {
	switch {
	case (q.GetPath() == "") == (q.GetPrincipal() == ""):
		return "", api.Errorf(api.ErrInvalid, "a quota names a path or a principal, and not both")
	case q.GetPath() != "" && ofPrincipal(q.GetLimits()) != 0:
		return "", api.Errorf(api.ErrInvalid, "a subtree's quota has only bytes and nodes")
	case q.GetPath() != "":
		return m.canonical(q.GetPath())
	case ofSubtree(q.GetLimits()) != 0:
		return "", api.Errorf(api.ErrInvalid, "a principal's quota has only sessions, handles, waiters and a request rate")
	case q.GetPrincipal() == anyPrincipal:
		return anyPrincipal, nil
	}
	return q.GetPrincipal(), api.CheckPrincipal(q.GetPrincipal())
}

func (m *Master) listQuotas(c *Call) (*chubbyv1.ListQuotasResponse, error) {
	if err := m.permitAdmin(c); err != nil {
		return nil, err
	}
	var subtrees, principals []*chubbyv1.Quota
	for _, name := range slices.Sorted(maps.Keys(m.quotas.limits)) {
		q := &chubbyv1.Quota{Limits: m.quotas.limits[name], Used: &chubbyv1.Amounts{}}
		if strings.HasPrefix(name, "/") {
			if q.Path = name; m.nodes[name] != nil {
				q.Used.Bytes, q.Used.Nodes = uint64(m.nodes[name].usage.bytes), uint64(m.nodes[name].usage.nodes)
			}
			subtrees = append(subtrees, q)
			continue
		}
		a := cmp.Or(m.quotas.accounts[name], &account{})
		q.Principal, q.Used.Sessions, q.Used.Handles, q.Used.Waiters = name, a.sessions, a.handles, a.waiters
		principals = append(principals, q)
	}
	return &chubbyv1.ListQuotasResponse{Quotas: append(subtrees, principals...)}, nil
}

// usage is the bytes of contents in a subtree and the nodes below its root, or a change in those.
type usage struct{ bytes, nodes int64 }

func (u usage) plus(v usage) usage { return usage{u.bytes + v.bytes, u.nodes + v.nodes} }

// stored is what the usage counts against the cell's own quota, for nodes with such a path.
func (u usage) stored(path string) int64 { return u.bytes + u.nodes*cost(path, nil) }

// charge adds to the usage of n and its ancestors.
func (n *node) charge(change usage) {
	for ; n != nil; n = n.parent {
		n.usage = n.usage.plus(change)
	}
}

// admitSubtree checks growth against the quotas of n and its ancestors.
func (m *Master) admitSubtree(n *node, growth usage) error {
	for ; n != nil && len(m.quotas.limits) > 0; n = n.parent {
		used, err := m.usedInAll(n, growth)
		if err := cmp.Or(err, m.admitUsage(n.path, used, growth)); err != nil {
			return err
		}
	}
	return nil
}

func (m *Master) admitUsage(path string, used, growth usage) error {
	limits := m.quotas.limits[path]
	check := func(what string, used, more int64, limit uint64) error {
		if more <= 0 || limit == 0 || uint64(used+more) <= limit {
			return nil
		}
		return api.Errorf(api.ErrNoSpace, "the quota of %d %s on %q is full: %d are used and %d more are needed; retry once something there is deleted or the quota is raised",
			limit, what, path, used, more)
	}
	return cmp.Or(check("bytes", used.bytes, growth.bytes, limits.GetBytes()), check("nodes", used.nodes, growth.nodes, limits.GetNodes()))
}
