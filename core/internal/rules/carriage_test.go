package rules_test

import (
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

// carrier is a proxy, of which the master sees a session and a stream.
type carrier struct {
	*user
	number uint64
	heard  []*chubbyv1.SessionUpdate
}

func (c *testCell) newCarrier(number uint64) *carrier {
	return &carrier{user: c.newUser(), number: number}
}

func (p *carrier) Send(update *chubbyv1.SessionUpdate) { p.heard = append(p.heard, update) }

// says tells the master of a client that has moved so often, and returns the last answer.
func (p *carrier) says(u *user, moves uint32, lapsed bool) (answer *chubbyv1.SessionUpdate) {
	c := p.c
	word := &chubbyv1.Carriage{Carrier: p.id, Proxy: p.number, Lapsed: lapsed}
	p.heard = nil
	c.renew(p.caller, &chubbyv1.Renewal{Session: u.id, Epoch: c.config.Epoch, Moves: moves, Extend: !lapsed, SentAt: int64(c.now), Carriage: word}, p)
	c.settle()
	if len(p.heard) > 0 {
		answer = p.heard[len(p.heard)-1]
	}
	return answer
}

// carriedHolder returns a lock's holder that the master no longer hears from, and its proxy.
func carriedHolder(t *testing.T) (c *testCell, p *carrier, holder *user, sequencer string) {
	c = newCell(t)
	p, holder = c.newCarrier(1), c.newUser()
	sequencer = holder.open(file, 0).acquire(chubbyv1.LockMode_LOCK_MODE_EXCLUSIVE).sequencer()
	holder.cutOff = true
	if answer := p.says(holder, 1, false); answer.GetLeaseMs() != api.DefaultLease.Milliseconds() || answer.GetPrincipal() != api.Admin {
		t.Fatalf("the proxy is told %v", answer)
	}
	return c, p, holder, sequencer
}

// endsAfter checks that a hold lasts until just before a time, and no longer.
func (c *testCell) endsAfter(sequencer string, left time.Duration) {
	c.t.Helper()
	if c.pass(left - time.Millisecond); !c.valid(sequencer) {
		c.t.Fatalf("the hold has ended before %v", left)
	}
	if c.pass(time.Millisecond); c.valid(sequencer) {
		c.t.Fatalf("the hold lasts longer than %v", left)
	}
}

func TestACarriedSessionLivesUntilItsProxySaysThatItHasLapsed(t *testing.T) {
	c, p, holder, sequencer := carriedHolder(t)
	if c.pass(10 * time.Minute); !c.valid(sequencer) {
		t.Fatal("the hold has ended")
	}
	if answer := p.says(holder, 1, true); !answer.GetExpired() || c.valid(sequencer) {
		t.Fatalf("the proxy is told %v", answer)
	}
}

func TestALapseCutsShortNoLeaseThatTheMasterGranted(t *testing.T) {
	c, p, holder, sequencer := carriedHolder(t)
	p.says(holder, 1, true)
	c.endsAfter(sequencer, api.DefaultLease)
}

func TestACarriedSessionOutlivesItsProxyByOneLease(t *testing.T) {
	for _, failOver := range []bool{false, true} {
		c, p, _, sequencer := carriedHolder(t)
		c.pass(time.Minute)
		p.reconnect()
		c.settle()
		if p.cutOff = true; failOver {
			c.failOver(0)
		}
		c.endsAfter(sequencer, 2*api.DefaultLease)
	}
}

func TestAProxyThatASessionHasLeftCanNoLongerActForIt(t *testing.T) {
	c, old, holder, sequencer := carriedHolder(t)
	c.newCarrier(2).says(holder, 2, false)
	c.pass(time.Minute)
	for _, answer := range []*chubbyv1.SessionUpdate{old.says(holder, 1, true), old.says(holder, 1, false), old.says(holder, 2, false)} {
		if !answer.GetRecalled() {
			t.Errorf("the old proxy is told %v", answer)
		}
	}
	late := holder.header()
	late.Moves = 1
	c.send(&chubbyv1.CloseSessionRequest{Call: late}).fails(api.ErrNotMaster)
	old.cutOff = true
	if c.pass(time.Minute); !c.valid(sequencer) {
		t.Fatal("the hold has ended")
	}
}

func TestASessionThatMovesIsNoLongerCarriedByItsOldProxy(t *testing.T) {
	c, _, holder, sequencer := carriedHolder(t)
	c.pass(time.Minute)
	next := c.newCarrier(2)
	next.id = "a session that has ended"
	next.says(holder, 2, false)
	c.endsAfter(sequencer, api.DefaultLease)
}

func TestSessionsCannotCarryEachOther(t *testing.T) {
	c, p, holder, _ := carriedHolder(t)
	if answer := (&carrier{user: holder, number: 2}).says(p.user, 1, false); answer.GetLeaseMs() != 0 {
		t.Fatalf("got %v", answer)
	}
	c.pass(time.Minute)
}

func TestALapseCountsThoughTheMoveBackWasNeverAnnounced(t *testing.T) {
	c, p, holder, sequencer := carriedHolder(t)
	c.pass(time.Minute)
	p.says(holder, 3, true)
	c.endsAfter(sequencer, api.DefaultLease)
}

func TestAProxyThatLosesItsRightPinsNoSession(t *testing.T) {
	c, _, _, sequencer := carriedHolder(t)
	c.commit(put(api.ACLDir+"/"+api.Proxies, "another\n")).succeeds()
	if c.pass(2 * api.DefaultLease); c.valid(sequencer) {
		t.Fatal("the hold lasts")
	}
}
