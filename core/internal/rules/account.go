package rules

import (
	"cmp"
	"maps"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

// quotaRetry is the advice to a caller whose quota frees up at no known time.
const quotaRetry = time.Second

// account is what one principal is using.
type account struct {
	sessions, handles, waiters uint64
	// These count against the shares that no quota changes.
	parked, parkedBytes, followers, resultBytes int
	// paidUntil is when the principal's requests so far will have been earned.
	// It may run one second ahead, which is the burst that a rate allows.
	paidUntil time.Duration
}

func (m *Master) accountOf(principal string) *account {
	q := &m.quotas
	a := q.accounts[principal]
	if a != nil {
		return a
	}
	if len(q.accounts) >= q.sweepAt { // One that is forgotten has no session that points to it.
		maps.DeleteFunc(q.accounts, func(_ string, a *account) bool {
			return a.sessions|a.handles|a.waiters == 0 && a.parked|a.followers == 0 && a.paidUntil <= m.now.Mono
		})
		q.sweepAt = 2*len(q.accounts) + 1024
	}
	a = &account{}
	q.accounts[principal] = a
	return a
}

func (m *Master) limitOf(principal string, pick func(*chubbyv1.Amounts) uint64) uint64 {
	return cmp.Or(pick(m.quotas.limits[principal]), pick(m.quotas.limits[anyPrincipal]))
}

// admitOneMore checks a principal's quota of something that it has used of.
func (m *Master) admitOneMore(principal, what string, used uint64, pick func(*chubbyv1.Amounts) uint64) error {
	limit := m.limitOf(principal, pick)
	if limit == 0 || used < limit {
		return nil
	}
	err := api.Errorf(api.ErrOverLimit, "the quota of %d %s for %q is full; retry once one has ended or the quota is raised", limit, what, principal)
	err.RetryAfter = quotaRetry
	return err
}

// admitRequest counts a request against its principal's rate.
func (m *Master) admitRequest(principal string) error {
	rate := m.limitOf(principal, (*chubbyv1.Amounts).GetRequestsPerSecond)
	if rate == 0 {
		return nil
	}
	a := m.accountOf(principal)
	next := max(a.paidUntil, m.now.Mono) + time.Second/time.Duration(min(rate, uint64(time.Second)))
	if early := next - m.now.Mono - time.Second; early > 0 {
		wait := (early + time.Millisecond - 1).Truncate(time.Millisecond)
		err := api.Errorf(api.ErrOverLimit, "the quota of %d requests a second for %q is used up; retry after %v", rate, principal, wait)
		err.RetryAfter = wait
		return err
	}
	a.paidUntil = next
	return nil
}
