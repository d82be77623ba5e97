package rules

import (
	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/record"
)

// With no quota set, each principal still gets only a share of what the master keeps for calls.
const (
	maxParkedCalls          = 100_000
	maxPrincipalParkedCalls = api.MaxSlots
	maxPrincipalParkedBytes = 256 << 20

	maxFollowers          = 50_000
	maxPrincipalFollowers = 20_000
	// reservedFollowers are for converters' own, which keep names current.
	reservedFollowers = 5000

	// Only a large Commit has a result over smallResult.
	smallResult             = 8 << 10
	smallCommit             = 8
	maxPrincipalResultBytes = 256 << 20
)

// park admits a call that has to wait for caches. One that need not wait is never refused for those that do.
func (m *Master) park(c *Call, request proto.Message) error {
	if c.parked > 0 {
		return nil
	}
	a := m.accountOf(c.who.principal)
	release, _ := request.(*chubbyv1.ReleaseRequest)
	switch {
	case release != nil && release.Contents == nil && c.numbered(): // There is at most one for each slot.
	case a.parked >= maxPrincipalParkedCalls || a.parkedBytes >= maxPrincipalParkedBytes:
		return api.Errorf(api.ErrOverLimit, "%q has reached the limit of %d changes or %d MiB that wait for caches to be emptied",
			c.who.principal, maxPrincipalParkedCalls, maxPrincipalParkedBytes>>20)
	case m.parked >= maxParkedCalls && a.parked > 0:
		return api.Errorf(api.ErrOverLimit, "%d changes already wait for caches to be emptied", maxParkedCalls)
	}
	c.parked = 1 + proto.Size(request)
	m.parked, a.parked, a.parkedBytes = m.parked+1, a.parked+1, a.parkedBytes+c.parked
	return nil
}

func (m *Master) unpark(c *Call) {
	if c.parked > 0 {
		a := m.accountOf(c.who.principal)
		m.parked, a.parked, a.parkedBytes, c.parked = m.parked-1, a.parked-1, a.parkedBytes-c.parked, 0
	}
}

func (m *Master) admitOneMoreFollower(who actor) error {
	most := maxFollowers
	if who.via.principal != "" || !m.allows(api.Proxies, who.principal) {
		if most -= reservedFollowers; m.accountOf(who.principal).followers >= maxPrincipalFollowers {
			return api.Errorf(api.ErrOverLimit, "%q has reached the limit of %d followers", who.principal, maxPrincipalFollowers)
		}
	}
	if m.follows.count >= most {
		return api.Errorf(api.ErrOverLimit, "the cell has reached its limit of %d followers", most)
	}
	return nil
}

// noteResult counts the result that is now stored for a slot, if it is large.
func (s *session) noteResult(slot uint32, result *record.Result) {
	s.account.resultBytes -= s.largeResults[slot]
	delete(s.largeResults, slot)
	if size := len(result.GetResponse()); size > smallResult {
		if s.largeResults == nil {
			s.largeResults = map[uint32]int{}
		}
		s.largeResults[slot] = size
		s.account.resultBytes += size
	}
}

// admitResult checks a Commit whose result will be kept until its slot is used again.
func admitResult(c *Call, operations int) error {
	if s := c.session; s != nil && c.numbered() && operations > smallCommit && s.account.resultBytes-s.largeResults[c.header.GetSlot()] >= maxPrincipalResultBytes {
		return api.Errorf(api.ErrOverLimit, "the results of large commits by %q have reached the limit of %d MiB; have fewer under way at once, in a new session",
			s.principal(), maxPrincipalResultBytes>>20)
	}
	return nil
}

// Knows reports whether a caller is recognised and has been granted anything.
func (m *Master) Knows(caller Caller) bool {
	who, err := m.identify(caller)
	return err == nil && m.admitStranger(who) == nil
}
