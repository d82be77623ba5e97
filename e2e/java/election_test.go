package java

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testrelay"
)

// leaseSeconds is long enough for a fail-over, and short enough to wait out three times.
const leaseSeconds = "6"

// contender is a JVM that reaches each converter through a relay of its own.
type contender struct {
	*rig.Process
	relays []*testrelay.Relay
}

// line is one that a contender has printed. at is on the monotonic clock that all processes share.
type line struct {
	who       *contender
	what      string
	at, fence int64
	sequencer string
}

type election struct {
	t          *testing.T
	contenders []*contender
}

func (e *election) history() (lines []line) {
	for _, c := range e.contenders {
		for text := range strings.Lines(c.Stdout()) {
			l := line{who: c}
			if n, _ := fmt.Sscan(text, &l.what, &l.at, &l.fence, &l.sequencer); n >= 3 && strings.HasSuffix(text, "\n") {
				lines = append(lines, l)
			}
		}
	}
	slices.SortStableFunc(lines, func(a, b line) int { return cmp.Compare(a.at, b.at) })
	return lines
}

// await returns the latest line of a kind that fits.
func (e *election) await(what string, fits func(line) bool) (found line) {
	e.t.Helper()
	testenv.Eventually(e.t, func() error {
		lines := e.history()
		for _, found = range slices.Backward(lines) {
			if found.what == what && fits(found) {
				return nil
			}
		}
		return fmt.Errorf("no fitting %q; the last lines are %v", what, lines[max(0, len(lines)-5):])
	})
	return found
}

// working waits until a leader has made a whole fenced write from now on, and returns its election.
func (e *election) working() line {
	e.t.Helper()
	var since int64
	if lines := e.history(); len(lines) > 0 {
		since = lines[len(lines)-1].at
	}
	first := e.await("wrote", func(l line) bool { return l.at > since })
	second := e.await("wrote", func(l line) bool { return l.at > first.at })
	return e.await("elected", func(l line) bool { return l.fence == second.fence })
}

func (e *election) successor(old line) line {
	e.t.Helper()
	return e.await("elected", func(l line) bool { return l.fence > old.fence })
}

// deposed waits until the old leader has had a write refused, and has been told.
func (e *election) deposed(old line) {
	e.t.Helper()
	for _, what := range []string{"stale_sequencer", "lost"} {
		e.await(what, func(l line) bool { return l.fence == old.fence })
	}
}

func testElection(t *testing.T, classes classPath) {
	cell := rig.Replicas(t, 3, rig.Options{})
	converters := []*rig.Server{cell.Converter("rest"), cell.Converter("rest")}
	e := &election{t: t}
	for _, name := range []string{"a", "b", "c"} {
		c := &contender{}
		var urls []string
		for _, converter := range converters {
			c.relays = append(c.relays, testrelay.Start(t, converter.Addr("rest-port")))
			urls = append(urls, "http://"+c.relays[len(urls)].Address())
		}
		c.Process = rig.Start(t, classes.command(t, "Contender", name, strings.Join(urls, ","), leaseSeconds))
		e.contenders = append(e.contenders, c)
	}
	first := e.working()

	t.Log("each converter is killed in turn, and then the master")
	for _, converter := range converters {
		converter.Kill()
		e.working()
		converter.Restart()
	}
	cell.Master().Kill()
	leader := e.working()
	// Only a machine so busy that a lease runs out can change the leader here, and the leader is then told first.
	if leader.fence != first.fence {
		e.await("jeopardy", func(l line) bool { return l.fence == first.fence })
		t.Log("the leader changed meanwhile")
	}

	t.Log("the leader is cut off in silence")
	for _, relay := range leader.who.relays {
		relay.Blackhole(testrelay.Both)
	}
	next := e.successor(leader)
	if warned := e.await("jeopardy", func(l line) bool { return l.fence == leader.fence }); warned.at >= next.at {
		t.Errorf("the old leader was told of jeopardy %d ns after the new one was elected", warned.at-next.at)
	}
	for _, relay := range leader.who.relays {
		relay.Heal()
	}
	e.deposed(leader)

	t.Log("the leader is paused past its lease")
	leader = e.working()
	leader.who.Pause()
	e.successor(leader)
	leader.who.Resume()
	e.deposed(leader)

	t.Log("the leader is killed")
	leader = e.working()
	leader.who.Kill()
	e.successor(leader)
	e.working()
	_, err := cell.Client(client.Config{}).Commit(t.Context(), client.Transaction{
		Sequencers: []api.Sequencer{api.Sequencer(leader.sequencer)}, Do: []client.Operation{{Path: "/ls/local/job/state"}},
	})
	if !errors.Is(err, api.ErrStaleSequencer) {
		t.Errorf("a write with the dead leader's sequencer gives %v", err)
	}

	var latest line
	for _, l := range e.history() {
		if l.what != "leads" && l.what != "elected" {
			continue
		}
		if l.what == "leads" && (l.fence < latest.fence || l.fence == latest.fence && l.who != latest.who) {
			t.Fatalf("two leaders: %v after %v", l, latest)
		}
		if l.fence > latest.fence {
			latest = l
		}
	}
}
