package rules

import (
	"cmp"
	"slices"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/identity"
)

const maxTaps = 5000

// Tap is one proxy's Changes stream. It has no queue, since it reads the history.
type Tap struct {
	who actor
	// wake says that Drain has something. It must not block or call the Master.
	wake func()
}

type taps struct {
	all []*Tap
	// doubts counts the losses of rights that take no version.
	doubts uint64
}

func (t *taps) wake() {
	for _, tap := range t.all {
		tap.wake()
	}
}

func (t *taps) doubt() {
	t.doubts++
	t.wake()
}

// Tap starts a stream, which must be ended with Untap.
func (m *Master) Tap(now Now, caller Caller, r *chubbyv1.ChangesRequest, wake func()) (*Tap, error) {
	m.enter(now)
	who, err := m.identify(caller)
	if err = cmp.Or(err, m.permitTap(who), knownFields(r.ProtoReflect())); err != nil {
		m.auditDenial(who, "Changes", err)
		return nil, err
	}
	if len(m.taps.all) >= maxTaps {
		return nil, api.Errorf(api.ErrOverLimit, "a master tells at most %d proxies of its changes; put them in tiers", maxTaps)
	}
	tap := &Tap{who, wake}
	m.taps.all = append(m.taps.all, tap)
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
	m.taps.all = slices.DeleteFunc(m.taps.all, func(other *Tap) bool { return other == tap })
}

// Drain returns a stream's next message, whose changes are durable and yet to be outlined.
func (m *Master) Drain(tap *Tap, after string) (*chubbyv1.ChangesResponse, error) {
	if err := m.permitTap(tap.who); err != nil {
		return nil, err
	}
	response := m.history.Next(m.id, after)
	response.Doubts = m.taps.doubts
	return response, nil
}
