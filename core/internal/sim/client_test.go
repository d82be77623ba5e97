package sim

import (
	"fmt"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/internal/cache"
	"github.com/chubby/chubby/internal/lease"
	"github.com/chubby/chubby/internal/timers"
)

// client drives a lease.View and a cache.Cache as the library does.
type client struct {
	process
	caches   bool
	cutUntil [lanes]time.Duration
	// stream is nil while the client looks for the master.
	stream *stream
	// session is nil while the client asks for one.
	session *session
	calls   []*call
	// finale is how far the client has got with its last task.
	finale stage
}

func (w *world) startClient() {
	c := &client{process: w.newProcess(fmt.Sprint("client", len(w.clients)+1)), caches: w.chance(w.weather.cachers)}
	c.origin -= w.between(0, time.Hour)
	w.clients = append(w.clients, c)
	c.locate()
	c.createSession()
	c.work()
}

// carry takes a message between the client and a master.
func (c *client) carry(l lane, m *master, arrive func()) (copies int) {
	switch {
	case m.dead || !c.w.calm && c.w.now < c.cutUntil[l]:
		return 0
	case l == requests || l == renewals:
		return c.w.carry(&m.process, arrive)
	default:
		return c.w.carry(&c.process, arrive)
	}
}

// stream is a connection to one master. In a storm it also loses, reorders and
// repeats messages without breaking, which a real one cannot.
type stream struct {
	client *client
	master *master
	// unanswered counts the renewals since the master was last heard.
	unanswered int
	// arrival is when the latest update arrives, of those that keep their order.
	arrival time.Duration
}

// Send implements lease.Sink.
func (st *stream) Send(update *chubbyv1.SessionUpdate) {
	c, w := st.client, st.client.w
	arrive := func() {
		if s := c.session; c.stream == st && s != nil && s.id == update.GetSession() {
			st.unanswered = 0
			s.receive(st.master.epoch, update)
		}
	}
	switch {
	case !w.calm && !w.weather.gentle:
		c.carry(updates, st.master, arrive)
	case !st.master.dead:
		st.arrival = max(st.arrival, w.now+w.latency())
		c.after(st.arrival-w.now, arrive)
	}
}

func (c *client) locate() {
	c.after(c.w.between(ms, 150*ms), func() {
		m := c.w.locate()
		if m == nil {
			c.locate()
			return
		}
		c.w.logf("%s connects to %s", c.name, m.name)
		c.stream = &stream{client: c, master: m}
		if s := c.session; s != nil {
			s.attach()
		}
		c.resend()
	})
}

// drop gives a connection up, unless that has happened already.
func (c *client) drop(st *stream) {
	if st != nil && c.stream == st {
		c.stream = nil
		c.locate()
	}
}

type session struct {
	id     string
	client *client
	view   *lease.View
	cache  *cache.Cache[*answer]
	timer  timers.Timer
	// reported is the state that the application has been told.
	reported lease.State
	// closed is set once the client has given the session up on purpose.
	closed bool
	// ended is set once the store no longer has the session.
	ended bool

	freeSlots []slot
	madeSlots uint32
	// handles are those that the application has open, and byTag all that it ever asked for.
	handles []*handle
	byTag   []*handle
}

func (c *client) createSession() {
	w := c.w
	length, grace := pick(w, 2*second, 2*second, 3*second, 5*second), pick(w, second, 5*second, api.DefaultGrace)
	if w.weather.gentle {
		length, grace = pick(w, 5*second, 0), api.DefaultGrace
	}
	var sentAt time.Duration
	c.start(&call{
		request: func(uint64) proto.Message {
			sentAt = c.clock()
			return &chubbyv1.CreateSessionRequest{LeaseMs: length.Milliseconds()}
		},
		done: func(response proto.Message, err error) {
			created := must[*chubbyv1.CreateSessionResponse](w, response, err)
			s := &session{id: created.GetSession(), client: c, cache: cache.New[*answer](pick(w, 2000, 1<<20))}
			s.view = lease.NewView(created, sentAt, grace, s.cache)
			s.ended = !w.ledger.sessions[s.id]
			w.logf("%s has session %s, with a lease of %d ms", c.name, s.id, created.GetLeaseMs())
			w.sessions[s.id], c.session = s, s
			s.attach()
		},
	})
}

// must returns the response of a call that has no reason to fail.
func must[R proto.Message](w *world, response proto.Message, err error) R {
	typed, ok := response.(R)
	if err != nil || !ok {
		w.failf("wanted a %T, and got %v with the error %v", typed, response, err)
	}
	return typed
}

func (s *session) trusted() bool { return s.view.Trusted(s.client.clock()) }

func (s *session) over() bool { return s.reported == lease.Expired }

func (s *session) attach() {
	if st := s.client.stream; st != nil && s.view.Attach(st.master.epoch) {
		s.client.w.count("sessions moved to a new master")
	}
	s.advance()
}

// advance brings the view up to now, sends what is due and sets the timer.
func (s *session) advance() {
	c := s.client
	if s.over() {
		return
	}
	s.post(s.view.Tick(c.clock()))
	if s.ended && s.trusted() {
		c.w.failf("%s trusts session %s, which the cell has ended", c.name, s.id)
	}
	s.report()
	if !s.over() {
		c.set(&s.timer, c.trueTime(s.view.Next()), s.advance)
	}
}

func (s *session) post(renewal *chubbyv1.Renewal) {
	c, st := s.client, s.client.stream
	if renewal == nil || st == nil {
		return
	}
	c.carry(renewals, st.master, func() {
		st.master.do(func(m *rules.Master, now rules.Now) { m.Renew(now, rules.Caller{}, []*chubbyv1.Renewal{renewal}, st) })
	})
	if renewal.GetExtend() {
		if st.unanswered++; st.unanswered > 3 {
			c.drop(st)
		}
	}
}

func (s *session) report() {
	c, w := s.client, s.client.w
	if s.view.State() == s.reported {
		return
	}
	switch s.reported = s.view.State(); s.reported {
	case lease.Jeopardy:
		w.logf("%s is in jeopardy", c.name)
		w.count("jeopardies")
		return
	case lease.Safe:
		w.logf("%s is safe", c.name)
		w.count("jeopardies survived")
	case lease.Expired:
		w.logf("%s has lost session %s", c.name, s.id)
		w.count("sessions lost")
		if w.weather.gentle {
			w.failf("%s lost its session, though nothing but the master ever failed", c.name)
		}
		c.session = nil
		c.after(0, c.createSession)
	}
	c.after(0, c.resend)
}

func (s *session) receive(epoch uint64, update *chubbyv1.SessionUpdate) {
	c := s.client
	s.advance()
	if c.w.trace != nil && len(update.GetNotices()) > 0 {
		c.w.logf("%s is told %v", c.name, update.GetNotices())
	}
	events, acknowledgement := s.view.Receive(c.clock(), epoch, update)
	s.post(acknowledgement)
	for _, event := range events {
		s.byTag[event.GetTag()].hear(event)
	}
	s.advance()
}

// close ends the session on purpose.
func (s *session) close() {
	c := s.client
	c.w.logf("%s closes session %s", c.name, s.id)
	s.view.End()
	s.closed, s.reported, c.session = true, lease.Expired, nil
	c.resend()
	c.start(&call{
		request: func(uint64) proto.Message { return &chubbyv1.CloseSessionRequest{Call: &chubbyv1.Call{Session: s.id}} },
		done: func(_ proto.Message, err error) {
			c.w.expect(err, api.ErrSessionExpired)
			if !s.ended {
				c.w.failf("%s was told that session %s is over, and the store still has it", c.name, s.id)
			}
		},
	})
}

// expect fails the run if err is not nil or of one of the given kinds.
func (w *world) expect(err error, kinds ...api.Kind) {
	if err != nil && !slices.Contains(kinds, api.KindOf(err)) {
		w.failf("unexpected error of kind %s: %v", api.KindOf(err), err)
	}
}
