package core

import (
	"context"
	"slices"
	"time"

	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/internal/partition"
	"github.com/chubby/chubby/internal/stream"
	"github.com/chubby/chubby/internal/wait"
)

const (
	spreadRetry = 100 * time.Millisecond
	// spreadPatience is how long a partition may lack a master before the log says so.
	spreadPatience = 10 * time.Second
)

// spreaders wakes those who give ACL files, users and quotas to the other partitions, if this one holds them.
type spreaders struct {
	edited map[int]stream.Signal
	// edits belongs to the term's mutex.
	edits uint64
}

func newSpreaders(place partition.Place) spreaders {
	s := spreaders{edited: map[int]stream.Signal{}}
	for other := range place.Others {
		if place.HoldsPolicy() {
			s.edited[other] = stream.NewSignal()
		}
	}
	return s
}

func (s *spreaders) note(edits uint64) {
	if edits == s.edits {
		return
	}
	s.edits = edits
	for _, edited := range s.edited {
		edited.Raise()
	}
}

// spreadPolicy starts with the policy as it is, since the last master may not have finished.
func (t *term) spreadPolicy(to int, edited stream.Signal) {
	for trouble := ""; t.ctx.Err() == nil; {
		err := t.neighbours.call(t.ctx, to, spreadPatience, func(master record.PartitionClient) error { return t.sendPolicy(to, master) })
		if err == nil {
			select {
			case <-edited:
			case <-t.ctx.Done():
			}
			trouble = ""
			continue
		}
		if err.Error() != trouble && t.ctx.Err() == nil {
			trouble = err.Error()
			t.logger.Warn("changes to ACL files, users and quotas wait for a partition", "partition", to, "reason", err)
		}
		wait.For(t.ctx, spreadRetry)
	}
}

func (t *term) sendPolicy(to int, master record.PartitionClient) error {
	var policy *record.Policy
	if err := t.safely(t.ctx, func(m *rules.Master) { policy = m.Policy() }); err != nil {
		return err
	}
	ctx, hangUp := context.WithCancel(t.ctx)
	defer hangUp()
	call, err := master.Spread(ctx)
	if err != nil {
		return err
	}
	for records := range pieces(slices.Values(policy.GetRecords())) {
		_ = call.Send(&record.Policy{Stamp: policy.GetStamp(), Records: records}) // A failure shows in the answer.
	}
	if _, err := call.CloseAndRecv(); err != nil {
		return err
	}
	t.do(func(m *rules.Master, now rules.Now) { m.Spread(now, to, policy.GetStamp()) })
	return nil
}
