package rules

import (
	"cmp"
	"slices"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/subscription"
)

// maxFollowerBytes is how far a follower may fall behind before its stream is ended.
const maxFollowerBytes = 32 << 20

// Follower is one Follow stream.
type Follower struct {
	path string
	who  actor
	// stale means that its rights have changed, and that it needs a new snapshot.
	stale  bool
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
	// wanted is the latest number given to Sync, and synced the latest that has been confirmed.
	wanted, synced uint64
	syncing        bool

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
	Synced   uint64
}

type follows struct {
	byPath  map[string][]*Follower
	count   int
	started uint64
	timely  int
	// quietUntil gives the last master's timely followers time to find this one.
	quietUntil time.Duration
}

// Follow starts a stream, which must be ended with Unfollow.
// It leaves out the nodes that the caller may not read. In a cell
// of several partitions, Serve must first have accepted the request.
func (m *Master) Follow(now Now, caller Caller, r *chubbyv1.FollowRequest, wake func()) (*Follower, error) {
	m.enter(now)
	m.follows.started++
	f := &Follower{order: m.follows.started, timely: r.GetTimely(), wake: wake}
	if err := m.admitFollower(f, caller, r); err != nil {
		m.auditDenial(f.who, "Follow", err)
		return nil, err
	}
	if !m.resumeFollower(f, r.GetAfter()) {
		m.snapshot(f)
	}
	m.follows.byPath[f.path] = append(m.follows.byPath[f.path], f)
	m.follows.count++
	m.accountOf(f.who.principal).followers++
	if f.timely {
		if m.follows.timely++; m.follows.timely == 1 {
			m.saveCell()
		}
	}
	m.holdUntilSafe(f)
	return f, nil
}

func (m *Master) admitFollower(f *Follower, caller Caller, r *chubbyv1.FollowRequest) (err error) {
	if f.who, err = m.identify(caller); err != nil {
		return err
	}
	if f.path, err = m.canonical(r.GetPath()); err != nil {
		return err
	}
	return cmp.Or(knownFields(r.ProtoReflect()), m.admitStranger(f.who), m.permitFollower(f), m.admitOneMoreFollower(f.who), m.admitRequest(f.who.principal))
}

func (m *Master) permitFollower(f *Follower) error {
	if m.nearest(f.path) == nowhere { // Another partition holds what guards it: see vetFollow.
		return m.stillStands(f.who)
	}
	return cmp.Or(m.stillStands(f.who), m.permitAt(f.who.principal, toRead, f.path))
}

// resumeFollower queues the changes after a revision, unless they are no longer
// kept, or the follower may since have gained or lost the sight of older nodes.
func (m *Master) resumeFollower(f *Follower, revision string) bool {
	version, ours := m.versionOf(revision)
	changes, kept := m.history.After(version)
	if !ours || !kept || m.policyAt > m.history.Published ||
		slices.ContainsFunc(changes, func(change *chubbyv1.Change) bool { return changesReaders(change, f.path) }) {
		return false
	}
	f.from = m.history.Published
	for _, change := range changes {
		if within(change.GetPath(), f.path) && m.mayRead(f.who.principal, change.GetStat()) {
			f.add(change)
		}
	}
	return true
}

func (m *Master) snapshot(f *Follower) {
	f.from, f.next, f.later, f.queued = m.version, Group{Snapshot: true}, nil, 0
	var add func(*node) bool
	add = func(n *node) bool {
		if !n.standIn && m.mayRead(f.who.principal, n.stat()) {
			f.add(n.state)
		}
		f.next.Serial = max(f.next.Serial, n.stat().GetVersion(), n.removedAt)
		n.eachChild("", add)
		return true
	}
	if n := m.nodes[f.path]; n != nil {
		add(n)
	}
}

// holdUntilSafe keeps back what the follower has been given from memory.
func (m *Master) holdUntilSafe(f *Follower) {
	f.ready = false
	m.whenSafe(func() {
		f.ready = true
		f.wake()
	})
}

// restartFollowers gives a new snapshot, or a refusal, to the followers whose
// rights the current step has changed. Its writer waits for the timely ones.
func (m *Master) restartFollowers(affected func(*Follower) bool) {
	var restarted []*Follower
	for _, followers := range m.follows.byPath {
		for _, f := range followers {
			if affected(f) {
				f.stale, restarted = true, append(restarted, f)
			}
		}
	}
	slices.SortFunc(restarted, byOrder)
	step := m.step
	m.afterCommit(func() {
		for _, f := range restarted {
			if step != nil && !f.gone {
				step.expect(f)
			}
			f.wake()
		}
	})
}

func byOrder(a, b *Follower) int { return cmp.Compare(a.order, b.order) }

func (f *Follower) add(change *chubbyv1.Change) {
	f.next.Changes = append(f.next.Changes, change)
	f.next.Serial = max(f.next.Serial, change.GetStat().GetVersion())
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
	m.accountOf(f.who.principal).followers--
	if f.timely {
		m.follows.timely--
	}
}

func (m *Master) tellFollowers(change *chubbyv1.Change, step *audience) {
	version := change.GetStat().GetVersion()
	step.version = version
	for path := change.GetPath(); len(path) >= len(api.Root) && m.follows.count > 0; path = parentOf(path) {
		for _, f := range m.follows.byPath[path] {
			if f.failed != nil || !m.mayRead(f.who.principal, change.GetStat()) {
				continue
			}
			// Otherwise a snapshot has it, which may not have been applied yet.
			if version > f.from && !f.stale {
				f.queue(change)
			}
			step.expect(f)
		}
	}
}

func (f *Follower) queue(change *chubbyv1.Change) {
	if f.next.Snapshot {
		f.later = append(f.later, change)
	} else {
		f.add(change)
	}
	if f.queued += subscription.Weight(change); f.queued > maxFollowerBytes {
		f.next, f.later = Group{}, nil
		f.failed = api.Errorf(api.ErrOverLimit, "the follower is over %d MiB behind; it may resume from its last revision", maxFollowerBytes>>20)
	}
	f.wake()
}

// Sync has a later group say that it shows all that was done before now.
func (m *Master) Sync(now Now, f *Follower, number uint64) {
	m.enter(now)
	if f.wanted = max(f.wanted, number); !f.syncing {
		m.confirmSync(f)
	}
}

func (m *Master) confirmSync(f *Follower) {
	number := f.wanted
	if f.syncing = number > f.synced; f.syncing {
		m.whenSafe(func() {
			f.synced = number
			f.wake()
			m.confirmSync(f)
		})
	}
}

// Pull returns the follower's next group. ok is false until the first may be sent.
func (m *Master) Pull(now Now, f *Follower) (group Group, ok bool, err error) {
	m.enter(now)
	if f.stale && f.ready && f.failed == nil {
		// Taken here, so that many changes of rights cost one snapshot.
		if f.stale, f.failed = false, m.permitFollower(f); f.failed == nil {
			m.snapshot(f)
			m.holdUntilSafe(f)
		}
		m.auditDenial(f.who, "Follow", f.failed)
	}
	if f.failed != nil || !f.ready {
		return Group{}, false, f.failed
	}
	group, f.next = f.next, Group{}
	version := m.history.Published
	if len(f.later) == 0 {
		group.Synced = f.synced
	}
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
