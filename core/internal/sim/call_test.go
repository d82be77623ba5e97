package sim

import (
	"errors"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/internal/lease"
	"github.com/chubby/chubby/internal/timers"
)

var (
	errExpired = api.Errorf(api.ErrSessionExpired, "the session is over, and the call had no effect")
	errUnknown = api.Errorf(api.ErrOutcomeUnknown, "the session is over, and the call may yet take effect")
	// errWithdrawn means that the call may have taken effect, but no longer can.
	errWithdrawn = api.Errorf(api.ErrOutcomeUnknown, "the call was given up and withdrawn")
)

// call is sent again and again until a master answers it, or its session ends.
type call struct {
	// session is nil for a call that needs none.
	session *session
	request func(epoch uint64) proto.Message
	done    func(proto.Message, error)

	// attempts counts the sends, and copies the requests that may have arrived.
	attempts, copies int
	timer            timers.Timer
	over             bool
}

func (c *client) start(k *call) {
	c.calls = append(c.calls, k)
	c.send(k)
}

func (c *client) resend() {
	for _, k := range slices.Clone(c.calls) {
		c.send(k)
	}
}

func (c *client) forget(k *call) {
	k.over = true
	c.w.agenda.Stop(&k.timer)
	c.calls = slices.DeleteFunc(c.calls, func(other *call) bool { return other == k })
}

func (c *client) finish(k *call, response proto.Message, err error) {
	c.forget(k)
	k.done(response, err)
}

// send makes an attempt. If it cannot, resend is called when that changes.
func (c *client) send(k *call) {
	w, s := c.w, k.session
	if s != nil && !s.trusted() {
		s.advance()
	}
	st := c.stream
	switch {
	case k.over:
		return
	case s != nil && s.over() && k.copies == 0:
		c.finish(k, nil, errExpired)
		return
	case s != nil && s.over():
		c.finish(k, nil, errUnknown)
		return
	case st == nil || s != nil && s.reported == lease.Jeopardy:
		return
	}
	k.attempts++
	attempt, m, request := k.attempts, st.master, k.request(st.master.epoch)
	if w.trace != nil {
		w.logf("%s sends %s: %T %v", c.name, m.name, request, request)
	}
	if w.stormy(0.1) {
		// The replica at an address may be in a later term by the time a request arrives.
		if later := w.current(); later != nil {
			m = later
		}
	}
	k.copies += c.carry(requests, m, func() {
		m.do(func(r *rules.Master, now rules.Now) {
			r.Serve(now, rules.Caller{}, request, func(response proto.Message, err error) {
				c.carry(replies, m, func() {
					if !k.over && k.attempts == attempt && c.stream == st {
						c.answered(k, response, err)
					}
				})
			})
		})
	})
	c.set(&k.timer, w.now+min(time.Duration(attempt)*600*ms, 3*second), func() {
		if w.stormy(0.2) {
			c.drop(st)
		}
		c.send(k)
	})
}

func (c *client) answered(k *call, response proto.Message, err error) {
	if c.w.trace != nil {
		c.w.logf("%s is answered: %T %v, error %v", c.name, response, response, err)
	}
	switch {
	case errors.Is(err, api.ErrNotMaster):
		c.drop(c.stream)
	case errors.Is(err, api.ErrOutcomeUnknown): // The timer sends it again.
	case errors.Is(err, api.ErrSessionExpired) && k.session != nil:
		k.copies-- // This one had no effect.
		k.session.view.End()
		k.session.advance()
		c.send(k)
	default:
		c.finish(k, response, err)
	}
}

type slot struct {
	index  uint32
	number uint64
}

func (s *session) takeSlot() slot {
	if last := len(s.freeSlots) - 1; last >= 0 {
		taken := s.freeSlots[last]
		s.freeSlots = s.freeSlots[:last]
		return slot{taken.index, taken.number + 1}
	}
	s.madeSlots++
	return slot{s.madeSlots - 1, 1}
}

// change is a call that must take effect at most once.
type change struct {
	request func(*chubbyv1.Call) proto.Message
	// givingUp, if set, is called before the call is withdrawn.
	givingUp func()
	done     func(proto.Message, error)
}

// once numbers a call. Now and then the application loses patience with it.
func (s *session) once(ch change) {
	c, w, taken := s.client, s.client.w, s.takeSlot()
	header := func(epoch uint64) *chubbyv1.Call {
		return &chubbyv1.Call{Session: s.id, Epoch: epoch, Slot: taken.index, Number: taken.number}
	}
	var firstEpoch, lastEpoch uint64
	k := &call{session: s}
	k.request = func(epoch uint64) proto.Message {
		if lastEpoch = epoch; firstEpoch == 0 {
			firstEpoch = epoch
		}
		return ch.request(header(epoch))
	}
	k.done = func(response proto.Message, err error) {
		if err == nil && firstEpoch != lastEpoch {
			w.count("changes retried across a fail-over")
		}
		s.freeSlots = append(s.freeSlots, taken)
		ch.done(response, err)
	}
	c.start(k)
	if w.calm || !w.chance(0.12) {
		return
	}
	c.after(w.between(0, pick(w, 5*ms, w.weather.disk, 2*second)), func() {
		if k.over {
			return
		}
		c.forget(k)
		if ch.givingUp != nil {
			ch.givingUp()
		}
		c.start(&call{
			session: s,
			request: func(epoch uint64) proto.Message { return &chubbyv1.CancelRequest{Call: header(epoch)} },
			done: func(_ proto.Message, err error) {
				w.expect(err, api.ErrSessionExpired, api.ErrOutcomeUnknown)
				if err != nil {
					k.done(nil, errUnknown)
					return
				}
				w.count("changes withdrawn")
				k.done(nil, errWithdrawn)
			},
		})
	})
}
