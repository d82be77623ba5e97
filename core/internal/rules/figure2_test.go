package rules_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/cache"
	"github.com/chubby/chubby/internal/lease"
)

// Figure 2 of the paper: a fail-over so long that a client needs its grace
// period to keep its session. The client holds a lock and has cached a file.
//
// Each line is a time, what happens then, and what that leads to: when the
// master's lease M and the client's lease C end, the client's state, its cache, its lock.
// The numbers in brackets are the figure's. There, reply (5) tells the client the
// new epoch; here a KeepAlive stream opens by saying it.
const figure2 = `
 0.1s  a session asked for at 0: M1, C1 | M 12.10  C 11.76  safe      cache on   held
 4.8s  KeepAlive (1) is sent            | M 12.10  C 11.76  safe      cache on   held
 4.9s  the master commits to M2         | M 16.90  C 11.76  safe      cache on   held | answered
 5.0s  reply (2) arrives: C2            | M 16.90  C 16.56  safe      cache on   held
 9.6s  KeepAlive (3) is sent            | M 16.90  C 16.56  safe      cache on   held
 9.7s  the master dies                  | M     -  C 16.56  safe      cache on   -
16.5s  C2 has not quite ended           | M     -  C 16.56  safe      cache on   -
16.6s  C2 has ended: the grace period   | M     -  C 16.56  jeopardy  cache off  -
40.0s  a new master assumes M3          | M 52.00  C 16.56  jeopardy  cache off  held
40.1s  KeepAlive (4) is sent            | M 52.00  C 16.56  jeopardy  cache off  held
40.2s  its epoch is the old one         | M 52.00  C 16.56  jeopardy  cache off  held | not answered
40.3s  the client learns the epoch (5)  | M 52.00  C 16.56  jeopardy  cache off  held
40.3s  KeepAlive (6) is sent            | M 52.00  C 16.56  jeopardy  cache off  held
40.4s  the master accepts it            | M 52.40  C 16.56  jeopardy  cache off  held | answered
40.5s  reply (7) arrives: C3            | M 52.40  C 52.06  safe      cache off  held
40.5s  the client reads the file again  | M 52.40  C 52.06  safe      cache on   held
`

// figure is one client and its master, with every message moved by hand.
type figure struct {
	*testCell
	client     *user
	sequencer  string
	renewal    *chubbyv1.Renewal
	transcript strings.Builder
}

// at does something at a time in seconds, and notes how things then stand.
func (f *figure) at(seconds float64, what string, do func()) {
	f.now = time.Duration(seconds*1000+0.5) * time.Millisecond
	replies := len(f.client.inbox)
	renewal := f.renewal
	do()
	var remark string
	if renewal != nil && f.renewal == nil && f.m != nil {
		if remark = "answered"; len(f.client.inbox) == replies {
			remark = "not answered"
		}
	}
	master, lock := "-", "-"
	if f.m != nil {
		master = fmt.Sprintf("%.2f", (f.started + f.m.Lease(f.client.id).Expiry()).Seconds())
		if lock = "lost"; f.valid(f.sequencer) {
			lock = "held"
		}
	}
	cached := "off"
	if _, ok := f.client.cache.Get(cache.Contents, "/file"); ok {
		cached = "on"
	}
	state := map[lease.State]string{lease.Safe: "safe", lease.Jeopardy: "jeopardy", lease.Expired: "expired"}[f.client.view.State()]
	line := fmt.Sprintf("%4.1fs  %-32s | M %5s  C %5.2f  %-8s  cache %-3s  %-4s | %s", seconds, what, master, f.client.view.Expiry().Seconds(), state, cached, lock, remark)
	f.transcript.WriteString(strings.TrimRight(line, " |") + "\n")
}

func (f *figure) tick() { f.renewal = f.client.view.Tick(f.now) }

func (f *figure) renewalArrives() {
	f.renew(f.client.caller, f.renewal, f.client)
	f.renewal = nil
	f.settle()
}

func (f *figure) replyArrives() {
	for _, update := range f.client.inbox {
		f.client.view.Receive(f.now, f.config.Epoch, update)
	}
	f.client.inbox = nil
}

// newFigure plays the figure as far as the start of the grace period.
func newFigure(t *testing.T, grace time.Duration) *figure {
	f := &figure{testCell: newCell(t)}
	f.client = &user{c: f.testCell, cache: cache.New[string](1 << 20)}
	f.at(0.1, "a session asked for at 0: M1, C1", func() {
		created := response[*chubbyv1.CreateSessionResponse](f.send(&chubbyv1.CreateSessionRequest{}))
		f.client.id, f.client.view = created.GetSession(), lease.NewView(created, 0, grace, f.client.cache)
		f.sequencer = f.client.open(file, 0).acquire(exclusive).sequencer()
		f.client.read(file)
	})
	f.at(4.8, "KeepAlive (1) is sent", f.tick)
	f.at(4.9, "the master commits to M2", f.renewalArrives)
	f.at(5.0, "reply (2) arrives: C2", f.replyArrives)
	f.at(9.6, "KeepAlive (3) is sent", f.tick)
	f.at(9.7, "the master dies", func() { f.m = nil })
	f.at(16.5, "C2 has not quite ended", f.tick)
	f.at(16.6, "C2 has ended: the grace period", f.tick)
	return f
}

func TestFigure2(t *testing.T) {
	f := newFigure(t, api.DefaultGrace)
	f.at(40.0, "a new master assumes M3", f.elect)
	f.at(40.1, "KeepAlive (4) is sent", f.tick)
	f.at(40.2, "its epoch is the old one", f.renewalArrives)
	f.at(40.3, "the client learns the epoch (5)", func() { f.client.view.Attach(f.config.Epoch) })
	f.at(40.3, "KeepAlive (6) is sent", f.tick)
	f.at(40.4, "the master accepts it", f.renewalArrives)
	f.at(40.5, "reply (7) arrives: C3", f.replyArrives)
	f.at(40.5, "the client reads the file again", func() { f.client.read(file) })
	if diff := cmp.Diff(figure2, "\n"+f.transcript.String()); diff != "" {
		t.Errorf("the figure (-) and what happened (+):\n%s", diff)
	}
}

func TestFigure2WithTooShortAGracePeriod(t *testing.T) {
	f := newFigure(t, 20*time.Second)
	f.now = 40 * time.Second
	f.elect()
	f.client.view.Attach(f.config.Epoch)
	if f.tick(); f.renewal != nil || f.client.view.State() != lease.Expired {
		t.Errorf("the client is in state %v, and sends %v", f.client.view.State(), f.renewal)
	}
	if f.pass(testLease); f.valid(f.sequencer) {
		t.Error("the lock is still held when M3 has ended")
	}
}
