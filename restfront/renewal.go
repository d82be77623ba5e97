package restfront

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/link"
)

const (
	// resendAfter is how long an unanswered renewal waits to be sent again.
	resendAfter = 500 * time.Millisecond
	// enoughEvents ends an answer. The rest come with the next.
	enoughEvents = 1000
)

// renewals are the sessions that are on the server's KeepAlive stream, each for the length of one request.
type renewals struct {
	mu        sync.Mutex
	bySession map[target]*renewal
}

// join replaces an earlier request for the session, which its caller has given up on.
func (all *renewals) join(l *link.Link, at target, from cursor) *renewal {
	n := &renewal{link: l, target: at, from: from, wake: make(chan struct{}, 1), notices: map[uint64]*chubbyv1.Notice{}}
	all.mu.Lock()
	defer all.mu.Unlock()
	if earlier := all.bySession[at]; earlier != nil {
		earlier.update(func() {
			earlier.err = api.Errorf(api.ErrBusy, "a later keepalive for this session has taken this one's place")
		})
	}
	all.bySession[at] = n
	l.Add(at.session, n)
	return n
}

func (all *renewals) leave(n *renewal) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.bySession[n.target] == n {
		delete(all.bySession, n.target)
		n.link.Remove(n.session)
	}
}

// grant says that the session lasts for length from sent.
type grant struct {
	sent   time.Time
	length time.Duration
}

// renewal is one keepalive request's end of the stream.
type renewal struct {
	target
	link *link.Link
	from cursor
	wake chan struct{}

	mu    sync.Mutex
	epoch uint64
	// reattached says that the stream is new, and has not carried a renewal of this session yet.
	reattached bool
	// asked has when each renewal was sent, by its nonce. A grant may reach us that another converter asked for.
	asked     map[int64]time.Time
	granted   grant
	notices   map[uint64]*chubbyv1.Notice
	hasEvents bool
	err       error
}

func (n *renewal) update(change func()) {
	n.mu.Lock()
	change()
	n.mu.Unlock()
	select {
	case n.wake <- struct{}{}:
	default:
	}
}

// Attach implements link.Session.
func (n *renewal) Attach(epoch uint64) {
	n.update(func() {
		if n.reattached = true; epoch > n.epoch {
			n.epoch, n.hasEvents = epoch, false
			clear(n.notices)
		}
	})
}

// Receive implements link.Session.
func (n *renewal) Receive(epoch uint64, update *chubbyv1.SessionUpdate) {
	n.update(func() {
		if update.GetExpired() {
			n.err = api.Errorf(api.ErrSessionExpired, "the session has expired or is closed")
		}
		if epoch != n.epoch {
			return
		}
		for _, notice := range update.GetNotices() {
			if notice.GetNumber() > n.acknowledged() {
				n.notices[notice.GetNumber()] = notice
				n.hasEvents = n.hasEvents || len(notice.GetEvents()) > 0
			}
		}
		if sent, ours := n.asked[update.GetSentAt()]; ours && update.GetLeaseMs() > 0 {
			n.granted = grant{sent, time.Duration(update.GetLeaseMs()) * time.Millisecond}
		}
	})
}

// acknowledged counts only what the caller itself has acknowledged, since this answer may be lost.
func (n *renewal) acknowledged() uint64 {
	if n.epoch != n.from.epoch {
		return 0
	}
	return n.from.acknowledged
}

// renew returns a new grant. The master sends every unacknowledged notice before it.
func (n *renewal) renew(ctx context.Context) (grant, error) {
	n.update(func() { n.asked, n.granted = map[int64]time.Time{}, grant{} })
	resend := time.NewTicker(resendAfter)
	defer resend.Stop()
	for due := true; ctx.Err() == nil; {
		n.mu.Lock()
		granted, err := n.granted, n.err
		if granted.length == 0 && err == nil && (due || n.reattached) {
			id := nonce()
			n.asked[id], n.reattached, due = time.Now(), false, false
			n.link.Post(&chubbyv1.Renewal{
				Session: n.session, Epoch: n.epoch, Acknowledged: n.acknowledged(), EventCursor: n.from.events, Extend: true, SentAt: id, TakeOver: true,
			})
		}
		n.mu.Unlock()
		if granted.length > 0 || err != nil {
			return granted, err
		}
		select {
		case <-n.wake:
		case <-resend.C:
			due = true
		case <-ctx.Done():
		}
	}
	return grant{}, api.Errorf(api.ErrUnavailable, "cell unavailable: the session was not renewed in time: %w", ctx.Err())
}

func (n *renewal) hasNews() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.hasEvents || n.reattached || n.err != nil || n.from.epoch != 0 && n.epoch != n.from.epoch
}

func (n *renewal) awaitNews(ctx context.Context) {
	for ctx.Err() == nil && !n.hasNews() {
		select {
		case <-n.wake:
		case <-ctx.Done():
		}
	}
}

// collect returns the events that have come, and the cursor that acknowledges them.
func (n *renewal) collect() (events []*chubbyv1.Event, next cursor) {
	n.mu.Lock()
	defer n.mu.Unlock()
	next = cursor{epoch: n.epoch, acknowledged: n.acknowledged(), events: n.from.events}
	for i, number := range slices.Sorted(maps.Keys(n.notices)) {
		if len(events) >= enoughEvents || i > 0 && number != next.acknowledged+1 {
			break
		}
		events = append(events, n.notices[number].GetEvents()...)
		next.acknowledged, next.events = number, max(next.events, n.notices[number].GetEventCursor())
	}
	return events, next
}
