package proxy

import (
	"maps"
	"time"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/lease"
	"github.com/chubby/chubby/internal/stream"
)

// relaySweep is how often relays that have fallen out of use are dropped.
const relaySweep = 30 * time.Second

// relays lead the master's answers back to those whose renewals are only passed
// on: child proxies, which carry their own clients' sessions, and converters
// whose sessions any other converter may renew next.
type relays map[relayKey]relay

// relayKey has the moves, since a child that a session has left may still speak of it.
type relayKey struct {
	session string
	moves   uint32
}

type relay struct {
	out    *stream.Outbox
	sentAt int64
	// until is zero for a session that is carried, and so is not renewed again.
	until time.Duration
}

func (t *term) relay(r *chubbyv1.Renewal, out *stream.Outbox) {
	key, to := relayKey{r.GetSession(), r.GetMoves()}, relay{out: out, sentAt: r.GetSentAt()}
	// A renewal that was delayed on an old stream must not draw the answers back to it.
	if old, known := t.relays[key]; known && to.sentAt < old.sentAt && !r.GetTakeOver() || !known && len(t.relays) >= maxSessions {
		return
	}
	if r.GetCarriage() == nil {
		to.until = t.part.now + lease.MaxProxyLease
	}
	t.relays[key] = to
	t.part.home.Post(r)
}

func (all relays) deliver(update *chubbyv1.SessionUpdate) {
	key := relayKey{update.GetSession(), update.GetMoves()}
	if to, known := all[key]; known {
		to.out.Send(update)
	}
	if update.GetExpired() || update.GetRecalled() {
		delete(all, key)
	}
}

func (all relays) sweep(now time.Duration) {
	maps.DeleteFunc(all, func(_ relayKey, to relay) bool { return to.out.Closed() || to.until != 0 && to.until < now })
}
