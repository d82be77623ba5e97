package lease

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/timers"
)

// peer is the far end of a session's stream.
type peer struct {
	session *Session
	inbox   []*chubbyv1.SessionUpdate
	gone    bool
	// absent is set while the peer may have anything cached, from an earlier master.
	absent bool
	cached map[Key]bool
	// acted is the last notice that the peer has acted on.
	acted uint64
}

func (p *peer) Send(update *chubbyv1.SessionUpdate) { p.inbox = append(p.inbox, update) }

func addPeer(table *Table, now time.Duration, absent bool) *peer {
	p := &peer{absent: absent, cached: map[Key]bool{}}
	p.session = table.Add("s", now+testLease, absent, func() {
		table.Remove(p.session)
		p.gone = true
	})
	return p
}

func (p *peer) act() {
	for _, update := range p.inbox {
		for _, n := range update.GetNotices() {
			if n.GetNumber() == p.acted+1 {
				p.acted++
				delete(p.cached, Key{Path: n.GetInvalidateNode()})
				delete(p.cached, Key{Path: n.GetInvalidateListing(), Listing: true})
			}
		}
	}
	p.inbox = nil
}

func TestAWriterIsClearedOnlyWhenNobodyCachesAndWithinALease(t *testing.T) {
	someKey := rapid.SampledFrom([]Key{{Path: "/a"}, {Path: "/a", Listing: true}, {Path: "/b"}})
	type waiter struct {
		Writer
		since time.Duration
	}
	rapid.Check(t, func(t *rapid.T) {
		var queue timers.Queue
		var now time.Duration
		table := NewTable(&queue)
		var peers []*peer
		for range 3 {
			peers = append(peers, addPeer(table, now, rapid.IntRange(0, 3).Draw(t, "absent") == 3))
		}
		var waiting []*waiter
		finish := func(w *waiter) {
			table.Finish(&w.Writer)
			waiting = slices.DeleteFunc(waiting, func(other *waiter) bool { return other == w })
		}
		onPeer := func(do func(*peer)) func(*rapid.T) {
			return func(t *rapid.T) {
				i := rapid.IntRange(0, len(peers)-1).Draw(t, "peer")
				if peers[i].gone {
					peers[i] = addPeer(table, now, false)
				}
				do(peers[i])
			}
		}
		renew := func(p *peer) {
			p.absent = false
			table.Acknowledge(p.session, &chubbyv1.Renewal{Acknowledged: p.acted, Extend: true, SentAt: int64(now)}, p)
			if before := p.session.Expiry(); now+p.session.Extend(now, testLease) < before {
				t.Fatalf("a lease until %v was cut to %v", before, p.session.Expiry())
			}
		}
		retry := func() {
			for w := table.Ready(); w != nil; w = table.Ready() {
				w.Retry()
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"cache": onPeer(func(p *peer) {
				// A fill that an invalidation overtakes is not kept, so acting on one later does no harm.
				if key := someKey.Draw(t, "key"); table.Cache(now, p.session, key) {
					p.cached[key] = true
				}
			}),
			"act":   onPeer((*peer).act),
			"lose":  onPeer(func(p *peer) { p.inbox = nil }),
			"renew": onPeer(renew),
			"write": func(t *rapid.T) {
				w, keys := &waiter{since: now}, rapid.SliceOfN(someKey, 1, 2).Draw(t, "keys")
				w.Retry = func() {
					if !table.Clear(now, &w.Writer, keys) {
						return
					}
					for _, p := range peers {
						if !p.gone && (p.absent || slices.ContainsFunc(keys, func(key Key) bool { return p.cached[key] })) {
							t.Fatalf("%v may be written, though a peer caches %v (absent: %t)", keys, p.cached, p.absent)
						}
					}
					finish(w)
				}
				waiting = append(waiting, w)
				table.Schedule(&w.Writer)
			},
			"give up": func(*rapid.T) {
				if len(waiting) > 0 {
					finish(waiting[0])
				}
			},
			"pass": func(t *rapid.T) {
				now += time.Duration(rapid.IntRange(1, 6).Draw(t, "seconds")) * time.Second
				queue.Fire(now)
			},
			"": func(t *rapid.T) {
				if retry(); len(waiting) > 0 && now >= waiting[0].since+testLease {
					t.Fatalf("a writer has waited from %v until %v", waiting[0].since, now)
				}
			},
		})
		queue.Fire(now + testLease)
		if retry(); len(waiting) > 0 || len(table.keys) > 0 || table.absent != 0 {
			t.Fatalf("with every lease over, %d writers wait and the table has %d keys and %d absent", len(waiting), len(table.keys), table.absent)
		}
	})
}

func TestARenewalDelayedOnAnOldStreamDoesNotDrawTheSessionBack(t *testing.T) {
	table := NewTable(&timers.Queue{})
	old, current := addPeer(table, 0, false), &peer{}
	table.Acknowledge(old.session, &chubbyv1.Renewal{SentAt: 2}, current)
	table.Acknowledge(old.session, &chubbyv1.Renewal{SentAt: 1}, old)
	old.session.Notify(nil, 1)
	if len(old.inbox) != 0 || len(current.inbox) != 1 {
		t.Errorf("the old stream was sent %v, and the current one %v", old.inbox, current.inbox)
	}
}

func TestAcknowledgingTooMuchDoesNotCoverLaterNotices(t *testing.T) {
	table := NewTable(&timers.Queue{})
	p, key := addPeer(table, 0, false), Key{Path: "/a"}
	table.Acknowledge(p.session, &chubbyv1.Renewal{Acknowledged: 1 << 63}, p)
	table.Cache(0, p.session, key)
	if table.Clear(0, &Writer{}, []Key{key}) || p.inbox[0].GetNotices()[0].GetNumber() != 1 {
		t.Errorf("the writer did not wait, or the peer was sent %v", p.inbox)
	}
}

func TestManyEventsFitMessagesAndMoveTheCursorOnlyAtTheirEnd(t *testing.T) {
	table := NewTable(&timers.Queue{})
	p := addPeer(table, 0, false)
	event := &chubbyv1.Event{Tag: 1 << 63, Child: string(make([]byte, api.MaxComponentLength))}
	const events = 20_500
	p.session.Notify(slices.Repeat([]*chubbyv1.Event{event}, events), 9)
	table.Acknowledge(p.session, &chubbyv1.Renewal{}, p)
	got := 0
	for _, update := range p.inbox {
		if size := proto.Size(update); size > api.MaxMessageSize*3/4 {
			t.Errorf("an update has %d bytes", size)
		}
		for _, n := range update.GetNotices() {
			if got += len(n.GetEvents()); (n.GetEventCursor() == 9) != (got == events) {
				t.Errorf("the cursor is %d after %d events", n.GetEventCursor(), got)
			}
		}
	}
	if got != events {
		t.Errorf("%d of %d events were sent", got, events)
	}
}

func TestPastItsLimitASessionGivesUpOneKeyForEachNewOne(t *testing.T) {
	table := NewTable(&timers.Queue{})
	p := addPeer(table, 0, false)
	table.Acknowledge(p.session, &chubbyv1.Renewal{}, p)
	for i := range MaxCached + 1 {
		table.Cache(0, p.session, Key{Path: fmt.Sprint("/", i)})
	}
	if len(p.inbox) != 1 || len(p.session.cached) != MaxCached {
		t.Fatalf("%d updates were sent, and %d keys are tracked", len(p.inbox), len(p.session.cached))
	}
	if evicted := (Key{Path: p.inbox[0].GetNotices()[0].GetInvalidateNode()}); table.Clear(0, &Writer{}, []Key{evicted}) {
		t.Error("the key may be written before the session has acknowledged its loss")
	}
}
