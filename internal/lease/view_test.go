package lease

import (
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

const (
	testLease = 10 * time.Second
	testGrace = 45 * time.Second
)

// cacheLog is a Cache that notes what it is told.
type cacheLog []string

func (c *cacheLog) InvalidateNode(path string)    { *c = append(*c, "node "+path) }
func (c *cacheLog) InvalidateListing(path string) { *c = append(*c, "listing "+path) }
func (c *cacheLog) InvalidateRights(string)       { c.Flush() }
func (c *cacheLog) Flush()                        { *c = append(*c, "flush") }

func newTestView(cache Cache) *View {
	return NewView(&chubbyv1.CreateSessionResponse{Session: "s", Epoch: 1, LeaseMs: testLease.Milliseconds()}, 0, testGrace, cache)
}

func grant(sentAt, length time.Duration) *chubbyv1.SessionUpdate {
	return &chubbyv1.SessionUpdate{SentAt: int64(sentAt), LeaseMs: length.Milliseconds()}
}

func TestAViewEndsBeforeTheLeaseOfTheFastestMaster(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		sentAt := time.Duration(rapid.Int64Range(int64(testLease), int64(time.Hour)).Draw(t, "sentAt"))
		length := time.Duration(rapid.Int64Range(1, api.MaxLease.Milliseconds()).Draw(t, "ms")) * time.Millisecond
		delay := time.Duration(rapid.Int64Range(0, int64(time.Minute)).Draw(t, "delay"))
		v := newTestView(&cacheLog{})
		v.Receive(sentAt+delay, 1, grant(sentAt, length))
		// At the worst, the request took no time and the reply took it all.
		if masterEnds := sentAt + length*100/(100+DriftPercent); v.Trusted(masterEnds) {
			t.Fatalf("the view lasts until %v, and the master's lease until %v", v.Expiry(), masterEnds)
		}
		if v.Expiry() < sentAt+length*9/10 {
			t.Fatalf("the view gives up at %v", v.Expiry())
		}
	})
}

func TestAViewThatHearsNothingKeepsAskingUntilItsGraceIsOver(t *testing.T) {
	var log cacheLog
	v := newTestView(&log)
	expiry := v.Expiry()
	reached := map[State]time.Duration{}
	var asked []time.Duration
	for v.State() != Expired {
		now := v.Next()
		if v.Tick(now).GetExtend() {
			asked = append(asked, now)
		}
		if _, ok := reached[v.State()]; !ok {
			reached[v.State()] = now
			if flushed := len(log) > 0; flushed != (v.State() != Safe) {
				t.Errorf("in state %v, the cache was told %q", v.State(), log)
			}
		}
	}
	if reached[Jeopardy] != expiry || reached[Expired] != expiry+testGrace {
		t.Errorf("with a lease until %v, the states were reached at %v", expiry, reached)
	}
	if asked[0] > testLease/2 || asked[len(asked)-1] < expiry+testGrace-time.Second {
		t.Errorf("it asked from %v until %v", asked[0], asked[len(asked)-1])
	}
	now := expiry + testGrace
	if v.Receive(now, 1, grant(now, testLease)); v.State() != Expired || v.Trusted(now) {
		t.Error("a late grant has revived the session")
	}
}

func TestAViewIsNotTrustedAfterAPauseThoughItHasNotTicked(t *testing.T) {
	if v := newTestView(&cacheLog{}); !v.Trusted(v.Expiry()-1) || v.Trusted(v.Expiry()) {
		t.Error("trust does not end with the lease")
	}
}

func TestOnlyAFreshGrantOfItsOwnMasterEndsAJeopardy(t *testing.T) {
	v := newTestView(&cacheLog{})
	const now = 30 * time.Second
	v.Tick(now)
	v.Attach(2)
	v.Receive(now, 1, grant(now, testLease))
	v.Receive(now, 2, grant(now-testLease, testLease))
	if v.State() != Jeopardy {
		t.Fatalf("an old master's grant, or one that had run out, led to state %v", v.State())
	}
	v.Receive(now, 2, grant(now, testLease))
	expiry := v.Expiry()
	if v.Receive(now, 2, grant(now-time.Second, testLease)); !v.Trusted(now) || v.Expiry() != expiry {
		t.Errorf("the view is in state %v until %v, and should be safe until %v", v.State(), v.Expiry(), expiry)
	}
}

func TestOnlyALaterMasterEmptiesTheCacheAndRestartsTheNotices(t *testing.T) {
	var log cacheLog
	v := newTestView(&log)
	v.Attach(5)
	v.Receive(0, 5, &chubbyv1.SessionUpdate{Notices: []*chubbyv1.Notice{{Number: 1, EventCursor: 7}}})
	for _, test := range []struct {
		epoch, wantEpoch, wantAcknowledged uint64
		wantFlush                          bool
	}{{5, 5, 1, false}, {4, 5, 1, false}, {6, 6, 0, true}} {
		log = nil
		failedOver := v.Attach(test.epoch)
		r := v.Tick(0)
		if failedOver != test.wantFlush || (len(log) > 0) != test.wantFlush ||
			r.GetEpoch() != test.wantEpoch || r.GetAcknowledged() != test.wantAcknowledged || r.GetEventCursor() != 7 {
			t.Errorf("Attach(%d) gives %t, tells the cache %q and sends %v", test.epoch, failedOver, log, r)
		}
	}
}

func TestNoticesAreActedOnOnceAndInOrderHoweverTheyArrive(t *testing.T) {
	notices := []*chubbyv1.Notice{
		{Number: 1, InvalidateNode: api.Root + "/a"},
		{Number: 2, InvalidateListing: api.Root},
		{Number: 3, InvalidateNode: api.Root},
		{Number: 4, InvalidateListing: api.Root + "/b"},
	}
	effects := []string{"node /a", "listing ", "node ", "listing /b"}
	rapid.Check(t, func(t *rapid.T) {
		var log cacheLog
		v := newTestView(&log)
		for _, batch := range append(rapid.SliceOf(rapid.SliceOfN(rapid.SampledFrom(notices), 1, 3)).Draw(t, "updates"), notices) {
			_, acknowledgement := v.Receive(0, 1, &chubbyv1.SessionUpdate{Notices: batch})
			if !slices.Equal(log, effects[:acknowledgement.GetAcknowledged()]) {
				t.Fatalf("%d notices are acknowledged, and the cache was told %q", acknowledgement.GetAcknowledged(), log)
			}
		}
		if len(log) != len(effects) {
			t.Fatalf("the cache was told only %q", log)
		}
	})
}
