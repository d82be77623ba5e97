package core

import (
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/stream"
)

func (s *service) Changes(r *chubbyv1.ChangesRequest, proxy chubbyv1.Chubby_ChangesServer) error {
	caller, err := identity.FromGRPC(proxy.Context())
	if err != nil {
		return err
	}
	t, err := s.master()
	if err != nil {
		return err
	}
	woken := stream.NewSignal()
	var tap *rules.Tap
	if !t.inTurn(proxy.Context(), func(m *rules.Master, now rules.Now) { tap, err = m.Tap(now, caller, r, woken.Raise) }) {
		return stream.ErrTermOver
	}
	if err != nil {
		return err
	}
	defer t.do(func(m *rules.Master, _ rules.Now) { m.Untap(tap) })
	return stream.SendChanges(proxy, woken, t.ctx.Done(), func() (response *chubbyv1.ChangesResponse, err error) {
		if !t.do(func(m *rules.Master, _ rules.Now) { response, err = m.Drain(tap) }) {
			return nil, stream.ErrTermOver
		}
		return response, err
	})
}
