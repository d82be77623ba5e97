package rules

import (
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/timers"
)

const (
	// wallClockCheck is the longest that an expiry's timer runs, since the two clocks drift.
	wallClockCheck = time.Minute
	// clockJump is how far they may part before every expiry is timed again.
	clockJump = 100 * time.Millisecond
)

func (m *Master) armExpiry(n *node) {
	at := n.stat().GetExpiresUnixMs()
	if at == 0 || n.state.GetDeleted() {
		if n.expiry != nil {
			m.timers.Stop(n.expiry)
			n.expiry = nil
		}
		return
	}
	if n.expiry == nil {
		n.expiry = &timers.Timer{}
	}
	m.timers.Set(n.expiry, m.now.Mono+min(millis(at-m.now.UnixMs), wallClockCheck), func() {
		m.spawn(func() bool {
			if at := n.stat().GetExpiresUnixMs(); at == 0 || at > m.now.UnixMs || n.state.GetDeleted() {
				m.armExpiry(n)
				return true
			}
			return m.tryRemove(n)
		})
	})
}

// noticeClockJump times expiries again when the wall clock has been set, or Mono has skipped a stall.
func (m *Master) noticeClockJump() {
	skew := millis(m.now.UnixMs) - m.now.Mono
	if (skew - m.skew).Abs() < clockJump {
		return
	}
	m.skew = skew
	var rearm func(*node) bool
	rearm = func(n *node) bool {
		m.armExpiry(n)
		n.eachChild("", rearm)
		return true
	}
	rearm(m.nodes[api.Root])
}
