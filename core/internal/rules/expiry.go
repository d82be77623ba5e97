package rules

import (
	"time"

	"github.com/chubby/chubby/internal/timers"
)

// armExpiry keeps a file's timer in step with its state. Expiries have a queue
// of their own, on the wall clock, so that it may be set or Mono may stand still.
func (m *Master) armExpiry(n *node) {
	at := n.stat().GetExpiresUnixMs()
	if at == 0 || n.state.GetDeleted() || isCopy(n.stat()) {
		if n.expiry != nil {
			m.expiries.Stop(n.expiry)
			n.expiry = nil
		}
		return
	}
	if n.expiry == nil {
		n.expiry = &timers.Timer{}
	}
	m.expiries.Set(n.expiry, millis(at), func() {
		m.spawn(func() bool {
			if at := n.stat().GetExpiresUnixMs(); at == 0 || at > m.now.UnixMs || n.state.GetDeleted() || isCopy(n.stat()) {
				m.armExpiry(n)
				return true
			}
			return m.tryRemove(n)
		})
	})
}

// Next returns when, by Mono, Tick next has work, unless the wall clock is set meanwhile.
func (m *Master) Next() (time.Duration, bool) {
	next, set := m.timers.Next()
	if wall, due := m.expiries.Next(); due {
		if at := m.now.Mono + wall - millis(m.now.UnixMs); !set || at < next {
			return at, true
		}
	}
	return next, set
}
