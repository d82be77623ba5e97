package client

import (
	"context"
	"math"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/link"
)

// slot lets the master recognise a call that is sent again.
type slot struct {
	index  uint32
	number uint64
}

// slotPool reuses slots, since the master remembers one result for each.
type slotPool struct {
	free []slot
	made uint32
}

func (s *session) takeSlot() (slot, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	pool := &s.slots
	if last := len(pool.free) - 1; last >= 0 {
		taken := pool.free[last]
		pool.free = pool.free[:last]
		return slot{taken.index, taken.number + 1}, nil
	}
	if pool.made == api.MaxSlots {
		return slot{}, api.Errorf(api.ErrOverLimit, "a session has at most %d changing calls under way", api.MaxSlots)
	}
	pool.made++
	return slot{pool.made - 1, 1}, nil
}

func (s *session) returnSlot(used slot) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.slots.free = append(s.slots.free, used)
}

// sender sends one attempt of a call under the given header.
type sender[R any] func(*link.Master, *chubbyv1.Call) (R, error)

// numbered makes a call take effect at most once. If it gives up in doubt, the call
// is withdrawn in the background, and withdrawn is closed when that is over.
func numbered[R any](ctx context.Context, s *session, whose func(*link.Master) *chubbyv1.Call, send sender[R]) (result R, withdrawn <-chan struct{}, err error) {
	taken, err := s.takeSlot()
	if err != nil {
		return result, nil, err
	}
	header := func(m *link.Master) *chubbyv1.Call {
		call := whose(m)
		call.Slot, call.Number = taken.index, taken.number
		return call
	}
	result, inDoubt, err := retry(ctx, s.part, s, func(m *link.Master) (R, error) { return send(m, header(m)) })
	if !inDoubt {
		s.returnSlot(taken)
		return result, nil, err
	}
	return result, s.background(func() {
		_, _, err := retry(s.alive, s.part, s, func(m *link.Master) (*chubbyv1.CancelResponse, error) {
			return m.Cancel(s.alive, &chubbyv1.CancelRequest{Call: header(m)})
		})
		if err == nil {
			s.returnSlot(taken)
		}
	}), err
}

// once is numbered in a session that the master knows.
func once[R any](ctx context.Context, s *session, send sender[R]) (result R, withdrawn <-chan struct{}, err error) {
	defer s.countChange(-1)
	if err := s.beginChange(ctx); err != nil {
		return result, nil, err
	}
	return numbered(ctx, s, func(m *link.Master) *chubbyv1.Call { return s.call(m, false) }, send)
}

// onceAsWriter is numbered without the session. Unless done, the call has had no effect, and needs one after all.
func onceAsWriter[R any](ctx context.Context, s *session, send sender[R]) (result R, done bool, err error) {
	since, declined := int64(math.MaxInt64), false
	whose := func(m *link.Master) *chubbyv1.Call {
		since = min(since, m.Clock()) // A new master's may be behind the last one's.
		return &chubbyv1.Call{Epoch: m.Epoch, Writer: &chubbyv1.Writer{Id: s.writer, SinceMs: since}}
	}
	result, withdrawn, err := numbered(ctx, s, whose, func(m *link.Master, call *chubbyv1.Call) (result R, err error) {
		why := "the server is too old to tell"
		if knowsLight(m) {
			result, err = send(m, call)
			refusal := api.FromGRPC(err)
			if refusal == nil || refusal.Kind != api.ErrOverLimit || refusal.RetryAfter != 0 { // A quota binds a session too.
				return result, err
			}
			why = refusal.Message
		}
		declined = true
		return result, api.Errorf(api.ErrInternal, "%s", why) // Of a kind that leaves earlier attempts in doubt.
	})
	if withdrawn != nil {
		return result, true, outcomeUnknown(ctx, err)
	}
	return result, !declined, err
}

// write makes a call that cannot be undone, and that leaves nothing in its session.
func write[R any](ctx context.Context, s *session, send sender[R]) (R, error) {
	if s.isLight() {
		if result, done, err := onceAsWriter(ctx, s, send); done {
			return result, err
		}
	}
	return writeInSession(ctx, s, send)
}

// writeInSession is once for a call that cannot be undone.
func writeInSession[R any](ctx context.Context, s *session, send sender[R]) (R, error) {
	result, withdrawn, err := once(ctx, s, send)
	if withdrawn != nil {
		err = outcomeUnknown(ctx, err)
	}
	return result, err
}
