// Package lease holds the rules of session leases and cache invalidation, for
// both ends: Table for whoever grants leases and View for whoever holds one.
// They are told the time and do no I/O and no locking, so a simulation can run
// them. Times are readings of the caller's monotonic clock.
package lease

import (
	"strings"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

// DriftPercent is how much faster a master's clock may run than a client's. A
// client shortens every lease by this share.
const DriftPercent = 2

const (
	// renewPercent of a lease passes before it is renewed, so that more than
	// half is always left for a fail-over.
	renewPercent = 40
	// resendAfter is how long an unanswered renewal waits to be sent again.
	resendAfter = 500 * time.Millisecond
	// minRenewGap keeps a client whose leases are being cut short from spinning.
	minRenewGap = 100 * time.Millisecond
)

// State is what a client knows of its session.
type State uint8

// A session moves between Safe and Jeopardy until it is Expired, which is final.
const (
	Safe State = iota
	Jeopardy
	Expired
)

// Cache is what a View keeps consistent. Its paths lack the /ls/<cell> prefix.
type Cache interface {
	InvalidateNode(path string)
	InvalidateListing(path string)
	// InvalidateRights says that the right to have read any of it may be going. Its key is a whole path.
	InvalidateRights(key string)
	Flush()
}

// OfRights reports whether a path is an ACL's, or stands for some other right.
func OfRights(path string) bool { return strings.HasPrefix(path, api.ACLDir+"/") }

// View is a client's conservative view of its session (§2.8).
type View struct {
	session string
	cache   Cache
	grace   time.Duration

	state           State
	expiry, renewAt time.Duration

	epoch, proxy uint64
	moves        uint32
	acknowledged uint64
	eventCursor  uint64
	// had is the cursor up to which an earlier session has had this one's events.
	had uint64
}

// NewView starts the view of a session whose CreateSession call was sent at sentAt.
func NewView(created *chubbyv1.CreateSessionResponse, sentAt, grace time.Duration, cache Cache) *View {
	v := &View{
		session:     created.GetSession(),
		cache:       cache,
		grace:       grace,
		epoch:       created.GetEpoch(),
		proxy:       created.GetProxy(),
		eventCursor: created.GetEventCursor(),
	}
	v.extend(sentAt, created.GetLeaseMs())
	return v
}

// Resume is for a new session in which the handles of an earlier one have been reopened.
// That may have had some of the same events meanwhile, and those are not returned again.
func (v *View) Resume(earlier *View) { v.eventCursor, v.had = 0, earlier.EventCursor() }

// EventCursor returns the cursor up to which all events have been returned.
func (v *View) EventCursor() uint64 { return v.eventCursor }

// extend counts from when the request was sent, which is before the master
// started to count, however long either message took.
func (v *View) extend(sentAt time.Duration, leaseMs int64) {
	length := time.Duration(leaseMs) * time.Millisecond
	v.expiry = max(v.expiry, sentAt+length*(100-DriftPercent)/100)
	v.renewAt = sentAt + max(length*renewPercent/100, minRenewGap)
}

// State returns the state as of the last call that was told the time.
func (v *View) State() State { return v.state }

// Epoch returns the epoch of the latest master that the session has met.
func (v *View) Epoch() uint64 { return v.epoch }

// Expiry returns the time before which no master ends the session.
func (v *View) Expiry() time.Duration { return v.expiry }

// Trusted reports whether the cache and the session's locks can be relied on at now.
func (v *View) Trusted(now time.Duration) bool { return v.state == Safe && now < v.expiry }

// Attach is AttachVia with no proxy.
func (v *View) Attach(epoch uint64) (failedOver bool) { return v.AttachVia(epoch, 0) }

// AttachVia notes a new stream to the master of the given epoch, through a
// proxy unless that is 0. It reports whether the master is a new one. The next Tick then renews.
func (v *View) AttachVia(epoch, proxy uint64) (failedOver bool) {
	v.renewAt = 0
	if epoch < v.epoch || v.At(epoch, proxy) {
		return false
	}
	// The new server does not know what is cached here.
	v.cache.Flush()
	if v.moves++; epoch > v.epoch {
		v.moves, failedOver = 0, true
	}
	v.epoch, v.proxy, v.acknowledged = epoch, proxy, 0
	return failedOver
}

// At reports whether the session was last attached to this server.
func (v *View) At(epoch, proxy uint64) bool { return epoch == v.epoch && proxy == v.proxy }

// Proxied reports whether that server is a proxy.
func (v *View) Proxied() bool { return v.proxy != 0 }

// Call returns the header of a call to a server, which may cache if it wishes to and the session is there.
func (v *View) Call(epoch, proxy uint64, cache bool) *chubbyv1.Call {
	call := &chubbyv1.Call{Session: v.session, Epoch: epoch, Cache: cache && v.At(epoch, proxy)}
	if epoch == v.epoch {
		call.Moves = v.moves
	}
	return call
}

// RenewBy has the next renewal come no later than the given time.
func (v *View) RenewBy(at time.Duration) { v.renewAt = min(v.renewAt, at) }

// Acknowledged returns the number of the latest notice: within a method of the Cache, the one being acted on.
func (v *View) Acknowledged() uint64 { return v.acknowledged }

// End makes the session Expired.
func (v *View) End() {
	v.state = Expired
	v.cache.Flush()
}

// Tick brings the state up to now and returns a renewal if one is due.
func (v *View) Tick(now time.Duration) *chubbyv1.Renewal {
	if v.state == Safe && now >= v.expiry {
		v.state = Jeopardy
		v.cache.Flush()
	}
	if v.state == Jeopardy && now >= v.expiry+v.grace {
		v.End()
	}
	if v.state == Expired || now < v.renewAt {
		return nil
	}
	v.renewAt = now + resendAfter
	return v.Renewal(now, true)
}

// Next returns when Tick next has work.
func (v *View) Next() time.Duration {
	if v.state == Safe {
		return min(v.renewAt, v.expiry)
	}
	return min(v.renewAt, v.expiry+v.grace)
}

// Receive acts on an update from the master of the given epoch. It returns the
// events for the application, and the acknowledgement to send if one is due.
func (v *View) Receive(now time.Duration, epoch uint64, update *chubbyv1.SessionUpdate) ([]*chubbyv1.Event, *chubbyv1.Renewal) {
	if update.GetExpired() {
		v.End()
	}
	if v.state == Expired || epoch != v.epoch || update.GetMoves() != v.moves {
		return nil, nil
	}
	var events []*chubbyv1.Event
	for _, notice := range update.GetNotices() {
		if notice.GetNumber() != v.acknowledged+1 {
			continue // A duplicate; or one after a gap, which the next renewal brings again.
		}
		v.acknowledged++
		if OfRights(notice.GetInvalidateNode()) {
			v.cache.InvalidateRights(notice.GetInvalidateNode())
		} else if path, ok := strings.CutPrefix(notice.GetInvalidateNode(), api.Root); ok {
			v.cache.InvalidateNode(path)
		}
		if path, ok := strings.CutPrefix(notice.GetInvalidateListing(), api.Root); ok {
			v.cache.InvalidateListing(path)
		}
		for _, event := range notice.GetEvents() {
			if at := notice.GetEventCursor(); at == 0 || at > v.had || event.GetKind() == chubbyv1.EventKind_EVENT_KIND_HANDLE_INVALID {
				events = append(events, event)
			}
		}
		v.eventCursor = max(v.eventCursor, notice.GetEventCursor())
	}
	if update.GetLeaseMs() > 0 {
		v.extend(time.Duration(update.GetSentAt()), update.GetLeaseMs())
		if now < v.expiry {
			v.state = Safe
		}
	}
	if len(update.GetNotices()) == 0 {
		return nil, nil
	}
	return events, v.Renewal(now, false)
}

// Renewal returns the session's acknowledgements, and may ask for a lease.
func (v *View) Renewal(now time.Duration, extend bool) *chubbyv1.Renewal {
	return &chubbyv1.Renewal{
		Session:      v.session,
		Epoch:        v.epoch,
		Moves:        v.moves,
		Acknowledged: v.acknowledged,
		EventCursor:  v.eventCursor,
		Extend:       extend,
		SentAt:       int64(now),
	}
}
