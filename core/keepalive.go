package core

import (
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/lease"
	"github.com/chubby/chubby/internal/stream"
)

func (s *service) KeepAlive(client chubbyv1.Chubby_KeepAliveServer) error {
	t, err := s.master()
	if err != nil {
		return err
	}
	caller, err := identity.FromGRPC(client.Context())
	if err != nil {
		return err
	}
	var told []string
	k := stream.KeepAlive{
		Epoch: t.store.Epoch, Over: t.ctx.Done(), Mute: t.cutOff.Load, Clock: t.reading.Load,
		Addresses: func() []string { return s.replica.otherAddresses(&told) },
	}
	t.do(func(m *rules.Master, _ rules.Now) { k.Known = m.Knows(caller) || s.replica.config.isPartition(caller) })
	var sink lease.Sink
	k.Renew = func(renewals []*chubbyv1.Renewal, out *stream.Outbox) {
		if sink == nil {
			sink = locate(client.Context(), out)
		}
		t.do(func(m *rules.Master, now rules.Now) { m.Renew(now, caller, renewals, sink) })
	}
	return t.streams.Serve(client, k)
}
