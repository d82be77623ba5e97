package rules

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/timers"
)

const (
	// timelyWait leaves a little of the promised 100 ms for the timer to be late.
	timelyWait = 95 * time.Millisecond
	// maxFollowerBytes is how far a follower may fall behind before its stream is ended.
	maxFollowerBytes = 32 << 20
)

// Follower is one Follow stream.
type Follower struct {
	path   string
	order  uint64
	timely bool
	// wake says that Pull has something. It must not block or call the Master.
	wake func()
	// from is the version after which changes are queued.
	from  uint64
	ready bool
	next  Group
	// later is what has happened while next is a snapshot.
	later  []*chubbyv1.Change
	queued int64
	failed error

	// Writers wait for a timely follower unless it is lagging, which ends when
	// it acknowledges the probe, a version that it was sent, in good time.
	lagging  bool
	probing  bool
	probe    uint64
	probedAt time.Duration
	awaited  []*audience
	gone     bool
}

// Group is what a follower is sent next: whole steps, or none as a heartbeat.
type Group struct {
	Changes  []*chubbyv1.Change
	Snapshot bool
	Revision string
	Serial   uint64
}

type follows struct {
	byPath  map[string][]*Follower
	count   int
	started uint64
	timely  int
	// quietUntil gives the last master's timely followers time to find this one.
	quietUntil time.Duration
}

// audience is the timely followers of one step's changes, and the answers that wait for them.
type audience struct {
	version uint64
	missing map[*Follower]struct{}
	answers []func()
	timer   timers.Timer
}

// Follow starts a stream, which must be ended with Unfollow.
func (m *Master) Follow(now Now, r *chubbyv1.FollowRequest, wake func()) (*Follower, error) {
	m.enter(now)
	path, err := m.canonical(r.GetPath())
	if err != nil {
		return nil, err
	}
	if m.follows.count >= maxFollowers {
		return nil, api.Errorf(api.ErrOverLimit, "the cell has reached its limit of %d followers", maxFollowers)
	}
	m.follows.started++
	f := &Follower{path: path, order: m.follows.started, timely: r.GetTimely(), wake: wake}
	version, ours := m.versionOf(r.GetAfter())
	if changes, kept := m.history.after(version); ours && kept {
		f.from = m.history.published
		for _, change := range changes {
			if rest, ok := strings.CutPrefix(change.GetPath(), path); ok && (rest == "" || rest[0] == '/') {
				f.add(change)
			}
		}
	} else {
		f.from, f.next.Snapshot = m.version, true
		if n := m.nodes[path]; n != nil {
			f.addSubtree(n)
		}
	}
	m.follows.byPath[path] = append(m.follows.byPath[path], f)
	m.follows.count++
	if f.timely {
		if m.follows.timely++; m.follows.timely == 1 {
			m.saveCell()
		}
	}
	m.whenSafe(func() {
		f.ready = true
		f.wake()
	})
	return f, nil
}

func (f *Follower) add(change *chubbyv1.Change) {
	f.next.Changes = append(f.next.Changes, change)
	f.next.Serial = max(f.next.Serial, change.GetStat().GetVersion())
}

func (f *Follower) addSubtree(n *node) bool {
	f.add(n.state)
	f.next.Serial = max(f.next.Serial, n.removedAt)
	n.eachChild("", f.addSubtree)
	return true
}

// Unfollow ends a stream.
func (m *Master) Unfollow(now Now, f *Follower) {
	m.enter(now)
	f.gone = true
	m.excuse(f, func(*audience) bool { return true })
	others := slices.DeleteFunc(m.follows.byPath[f.path], func(other *Follower) bool { return other == f })
	if m.follows.byPath[f.path] = others; len(others) == 0 {
		delete(m.follows.byPath, f.path)
	}
	m.follows.count--
	if f.timely {
		m.follows.timely--
	}
}

func (m *Master) tellFollowers(change *chubbyv1.Change, step *audience) {
	version := change.GetStat().GetVersion()
	step.version = version
	for path := change.GetPath(); len(path) >= len(api.Root) && m.follows.count > 0; path = parentOf(path) {
		for _, f := range m.follows.byPath[path] {
			if version <= f.from || f.failed != nil {
				continue
			}
			f.queue(change)
			if _, listed := step.missing[f]; f.timely && !f.lagging && !listed {
				if step.missing == nil {
					step.missing = map[*Follower]struct{}{}
				}
				step.missing[f] = struct{}{}
				f.awaited = append(f.awaited, step)
			}
		}
	}
}

func (f *Follower) queue(change *chubbyv1.Change) {
	if f.next.Snapshot {
		f.later = append(f.later, change)
	} else {
		f.add(change)
	}
	if f.queued += weight(change); f.queued > maxFollowerBytes {
		f.next, f.later = Group{}, nil
		f.failed = api.Errorf(api.ErrOverLimit, "the follower is over %d MiB behind; it may resume from its last revision", maxFollowerBytes>>20)
	}
	f.wake()
}

// Pull returns the follower's next group. ok is false until the first may be sent.
func (m *Master) Pull(now Now, f *Follower) (group Group, ok bool, err error) {
	m.enter(now)
	if f.failed != nil || !f.ready {
		return Group{}, false, f.failed
	}
	group, f.next = f.next, Group{}
	version := m.history.published
	if group.Snapshot {
		version = f.from
		for _, change := range f.later {
			f.add(change)
			f.wake()
		}
		f.later = nil
	} else {
		f.queued = 0
	}
	if f.lagging && !f.probing {
		f.probing, f.probe, f.probedAt = true, version, now.Mono
	}
	group.Revision = m.revision(version)
	return group, true, nil
}

// Applied notes a timely follower's acknowledgement.
func (m *Master) Applied(now Now, f *Follower, revision string) {
	m.enter(now)
	version, ours := m.versionOf(revision)
	if !ours || f.gone {
		return
	}
	if f.probing && version >= f.probe {
		f.probing, f.lagging = false, now.Mono-f.probedAt > timelyWait/2
	}
	m.excuse(f, func(step *audience) bool { return step.version <= version })
}

// excuse stops the follower's oldest audiences from waiting for it, for as long as done is true.
func (m *Master) excuse(f *Follower, done func(*audience) bool) {
	for len(f.awaited) > 0 && done(f.awaited[0]) {
		step := f.awaited[0]
		f.awaited[0], f.awaited = nil, f.awaited[1:]
		if delete(step.missing, f); len(step.missing) == 0 {
			m.dismiss(step)
		}
	}
}

func (m *Master) dismiss(step *audience) {
	m.timers.Stop(&step.timer)
	answers := step.answers
	step.answers = nil
	for _, answer := range answers {
		m.afterQuiet(answer)
	}
}

func (m *Master) afterQuiet(answer func()) {
	if m.now.Mono >= m.follows.quietUntil {
		answer()
		return
	}
	m.timers.Set(&timers.Timer{}, m.follows.quietUntil, answer)
}

// afterFollowers sends a writer's answer once the timely followers have its
// step's changes. Those that take too long are not waited for again.
func (m *Master) afterFollowers(step *audience, answer func()) {
	step.answers = append(step.answers, answer)
	switch {
	case len(step.missing) == 0:
		m.dismiss(step)
	case len(step.answers) == 1:
		m.timers.Set(&step.timer, m.now.Mono+timelyWait, func() {
			for _, f := range slices.SortedFunc(maps.Keys(step.missing), func(a, b *Follower) int { return cmp.Compare(a.order, b.order) }) {
				f.lagging = true
				m.excuse(f, func(*audience) bool { return true })
			}
		})
	}
}
