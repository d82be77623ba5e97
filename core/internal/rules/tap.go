package rules

import (
	"cmp"
	"slices"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/subscription"
)

const maxTaps = 5000

// Tap is one proxy's Changes stream. It has no queue, since it reads the history.
type Tap struct {
	who actor
	at  subscription.Place
	// wake says that Drain has something. It must not block or call the Master.
	wake func()
}

func (m *Master) wakeTaps() {
	for _, tap := range m.taps {
		tap.wake()
	}
}

// doubt tells proxies, in its place among the changes, of a loss of rights that takes no version.
func (m *Master) doubt(path string) {
	m.afterCommit(func() {
		m.history.Doubt(path)
		m.wakeTaps()
	})
}

// Tap starts a stream, which must be ended with Untap.
func (m *Master) Tap(now Now, caller Caller, r *chubbyv1.ChangesRequest, wake func()) (*Tap, error) {
	m.enter(now)
	who, err := m.identify(caller)
	if err = cmp.Or(err, m.permitTap(who), knownFields(r.ProtoReflect())); err != nil {
		m.auditDenial(who, "Changes", err)
		return nil, err
	}
	if len(m.taps) >= maxTaps {
		return nil, api.Errorf(api.ErrOverLimit, "a master tells at most %d proxies of its changes; put them in tiers", maxTaps)
	}
	tap := &Tap{who, m.history.Start(r.GetAfter()), wake}
	m.taps = append(m.taps, tap)
	return tap, nil
}

func (m *Master) permitTap(who actor) error {
	if !m.allows(api.Proxies, who.principal) {
		return identity.NotAProxy(who.principal)
	}
	return m.stillStands(who)
}

// Untap ends a stream.
func (m *Master) Untap(tap *Tap) {
	m.taps = slices.DeleteFunc(m.taps, func(other *Tap) bool { return other == tap })
}

// Drain returns a stream's next message, whose changes are durable and yet to be outlined.
func (m *Master) Drain(tap *Tap) (*chubbyv1.ChangesResponse, error) {
	if err := m.permitTap(tap.who); err != nil {
		return nil, err
	}
	return m.history.Next(m.id, &tap.at), nil
}
