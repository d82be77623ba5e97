package sim

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/rules"
)

// follower follows a subtree through every fault, and resumes from its last revision.
type follower struct {
	process
	path     string
	timely   bool
	stream   *followStream
	revision string
	version  uint64
}

// followStream keeps its messages in order, and breaks when it loses one.
type followStream struct {
	master   *master
	follower *rules.Follower
	woken    bool
	broken   bool
	// arrival is when the latest group arrives.
	arrival time.Duration
}

func (w *world) startFollower() {
	f := &follower{
		process: w.newProcess(fmt.Sprint("follower", len(w.followers)+1)),
		path:    pick(w, api.Root, dirPath, dirPath, xPath, groupPath),
		timely:  w.chance(0.5),
	}
	w.followers = append(w.followers, f)
	f.after(w.between(0, pick(w, ms, stormLength)), f.connect)
}

func (f *follower) connect() {
	w := f.w
	m := w.locate()
	if m == nil {
		f.after(200*ms, f.connect)
		return
	}
	st := &followStream{master: m}
	f.stream = st
	request := &chubbyv1.FollowRequest{Path: f.path, After: f.revision, Timely: f.timely}
	w.logf("%s asks %s for %v", f.name, m.name, request)
	wake := func() {
		if !st.woken {
			st.woken = true
			m.after(w.latency(), func() { f.pull(st) })
		}
	}
	m.after(w.latency(), func() {
		m.do(func(r *rules.Master, now rules.Now) {
			var err error
			st.follower, err = r.Follow(now, rules.Caller{}, request, wake)
			w.expect(err)
		})
	})
}

func (f *follower) drop(st *followStream) {
	if f.stream == st {
		f.stream = nil
		f.after(f.w.between(0, pick(f.w, 10*ms, 2*second)), f.connect)
	}
}

// pull runs at the master.
func (f *follower) pull(st *followStream) {
	w, m := f.w, st.master
	if st.woken = false; st.broken {
		return
	}
	var group rules.Group
	var ready bool
	m.do(func(r *rules.Master, now rules.Now) {
		var err error
		group, ready, err = r.Pull(now, st.follower)
		w.expect(err)
	})
	switch {
	case !ready:
	case w.stormy(w.weather.lost):
		st.broken = true
		m.after(w.latency(), func() { m.do(func(r *rules.Master, now rules.Now) { r.Unfollow(now, st.follower) }) })
		f.after(w.latency(), func() { f.drop(st) })
	default:
		st.arrival = max(st.arrival, w.now+w.latency())
		f.after(st.arrival-w.now, func() {
			if f.stream != st {
				return
			}
			if f.check(group); f.timely {
				m.after(w.latency(), func() { m.do(func(r *rules.Master, now rules.Now) { r.Applied(now, st.follower, group.Revision) }) })
			}
		})
	}
}

func within(name, root string) bool { return name == root || strings.HasPrefix(name, root+"/") }

// between returns the changes in a subtree after one version, up to another.
func (l *ledger) between(root string, after, upTo uint64) []*state {
	return slices.DeleteFunc(slices.Clone(l.changes[after:upTo]), func(s *state) bool { return !within(s.GetPath(), root) })
}

// subtree returns the nodes of a subtree as of a version, parents first.
func (l *ledger) subtree(root string, version uint64) []*state {
	s := l.at(root, version)
	if s == nil {
		return nil
	}
	nodes := []*state{s}
	for _, child := range l.children[root] {
		nodes = append(nodes, l.subtree(child, version)...)
	}
	return nodes
}

func sameChanges(got []*chubbyv1.Change, want []*state) bool {
	return slices.EqualFunc(got, want, func(a *chubbyv1.Change, b *state) bool { return proto.Equal(a, b.Change) })
}

func (f *follower) check(group rules.Group) {
	w, l := f.w, f.w.ledger
	_, number, _ := strings.Cut(group.Revision, ".")
	version, err := strconv.ParseUint(number, 10, 64)
	w.logf("%s gets %d changes up to %s; snapshot: %t", f.name, len(group.Changes), number, group.Snapshot)
	switch {
	case err != nil || version > l.version() || version < f.version:
		w.failf("%s went from version %d to revision %q, with %d durable", f.name, f.version, group.Revision, l.version())
	case l.changes[version-1].midStep:
		w.failf("%s was sent half of a Commit, up to version %d", f.name, version)
	case f.revision == "" && !group.Snapshot:
		w.failf("%s started without a snapshot", f.name)
	case f.revision != "" && group.Snapshot && !w.weather.forgetful:
		w.failf("%s was sent a snapshot, though the history reaches back to version %d", f.name, f.version)
	}
	news := l.between(f.path, f.version, version)
	want := news
	if group.Snapshot {
		want, news = l.subtree(f.path, version), l.between(f.path, 0, version)
		w.count("snapshots followed")
	} else {
		w.tally["changes followed"] += len(want)
	}
	if !sameChanges(group.Changes, want) {
		w.failf("%s of %s went from version %d to %d by %v, and should have by %v", f.name, f.path, f.version, version, group.Changes, want)
	}
	if len(want) > 0 && group.Serial != news[len(news)-1].GetStat().GetVersion() {
		w.failf("%s was sent serial %d, and the latest change is %v", f.name, group.Serial, news[len(news)-1])
	}
	f.revision, f.version = group.Revision, version
}
