package rules

import (
	"errors"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/internal/lease"
	"github.com/chubby/chubby/internal/subscription"
	"github.com/chubby/chubby/internal/timers"
)

// A stand-in takes the place, in this partition's tree, of a directory that
// another holds. A void one only joins the tree up. One that has been borrowed
// is a consistent cache of the directory: its partition recalls it before it
// deletes the directory or changes what children inherit, and does not lend it
// again until that is over. A child is created only under one that has been
// borrowed, and a recall for deletion fails if there is a child. So there is
// never an orphan, and a new master is safe in starting with all of them void.

// pollEvery is how often an abandoned ephemeral directory is looked at, in case a nudge was lost.
const pollEvery = 5 * time.Second

// nowhere guards a path of which too little is known. Its ACLs allow nobody.
var nowhere = &node{standIn: true, void: true}

// directoryFor returns the node at path, and makes stand-ins for it and its ancestors as needed.
// It returns nil if this partition should hold one of them, and does not.
func (m *Master) directoryFor(path string) *node {
	if n := m.nodes[path]; n != nil || len(path) < len(api.Root) || m.config.Place.Holds(path) {
		return n
	}
	n := &node{path: path, standIn: true, parent: m.directoryFor(parentOf(path))}
	if n.parent == nil && path != api.Root {
		return nil
	}
	n.makeVoid()
	m.link(n)
	m.standIns++
	return n
}

func (n *node) makeVoid() {
	n.void, n.state = true, &chubbyv1.Change{Path: n.path, Stat: &chubbyv1.Stat{Directory: true}}
}

// passing reports whether the node is a stand-in that may be dropped.
func (n *node) passing() bool { return n.standIn && !slices.Contains(builtIn, n.path) }

// prune drops a stand-in that no longer serves, and the like above it.
func (m *Master) prune(n *node) {
	for ; n.void && n.empty() && n.passing(); n = n.parent {
		delete(m.nodes, n.path)
		n.parent.children.Delete(n)
		m.standIns--
	}
	m.noteEmptied(n)
}

// noteEmptied sees to a directory that may be ephemeral, and may have lost its last child.
func (m *Master) noteEmptied(n *node) {
	if n.passing() && n.empty() && n.stat().GetEphemeral() {
		m.nudge(m.config.Place.Of(n.path), n.path)
	}
	m.reap(n)
}

// lookUp returns the node at path or else its closest ancestor, or the directory that must be borrowed to tell.
func (m *Master) lookUp(path string) (_ *node, unknown string) {
	for ; ; path = parentOf(path) {
		if n := m.nodes[path]; n != nil && !n.void {
			return n, ""
		}
		if !m.config.Place.Holds(path) {
			return nil, path
		}
	}
}

// nearest returns the node at path or else its closest ancestor, whose ACLs a new node would inherit.
// A void one is what another partition has told the running task, and may be out of date for any other.
func (m *Master) nearest(path string) *node {
	n, unknown := m.lookUp(path)
	if n != nil {
		return n
	}
	if t := m.trips[m.running]; t != nil {
		if e := t.errands[enquiry{record.Errand_KIND_BORROW, m.config.Place.Of(unknown), unknown, ""}]; e != nil && e.report != nil {
			return &node{path: e.report.GetNode().GetPath(), state: e.report.GetNode(), standIn: true, void: true}
		}
	}
	return nowhere
}

// at is nearest, but returns nil in place of an ancestor.
func (m *Master) at(path string) *node {
	if n := m.nearest(path); n.path == path {
		return n
	}
	return nil
}

// guard returns errBlocked until nearest can answer for path.
func (m *Master) guard(path string) (err error) {
	if n, unknown := m.lookUp(path); n == nil {
		_, err = m.ask(m.config.Place.Of(unknown), &record.Errand{Kind: record.Errand_KIND_BORROW, Subject: unknown})
	}
	return err
}

// borrowed acts on the end of a borrow, and reports whether the report is of no more use.
func (m *Master) borrowed(e *Errand, report *record.Report, err error) (spent bool, _ error) {
	path := e.GetSubject()
	if m.borrowing[path] = slices.DeleteFunc(m.borrowing[path], func(other *Errand) bool { return other == e }); len(m.borrowing[path]) == 0 {
		delete(m.borrowing, path)
	}
	lent := report.GetNode()
	if err != nil || lent.GetPath() != path || !lent.GetStat().GetDirectory() || !m.config.Place.HoldsChildren(path) {
		return false, err // No recall would come.
	}
	if e.overtaken {
		return true, nil
	}
	n := m.directoryFor(path)
	if n == nil {
		return true, errors.New("it has a directory whose ancestor this partition has lost; restore the cell from a backup")
	}
	n.void, n.state = false, proto.CloneOf(lent)
	n.state.Stat.Version = 0 // It is in another partition's numbers.
	m.noteReaders(path, lent.GetStat().GetAcl().GetRead())
	return true, nil
}

func (m *Master) lend(path string) (*record.Report, error) {
	if err := m.reach(path, false); err != nil {
		return nil, err
	}
	if m.recalls[path] > 0 {
		return nil, m.await(path)
	}
	n := m.nearest(path)
	return &record.Report{Node: &chubbyv1.Change{Path: n.path, Stat: n.stat()}}, nil
}

// recall comes before a directory is deleted, or its ACL names change: those for reading to readers, unless that is "".
func (m *Master) recall(n *node, removal bool, readers string) error {
	if !n.stat().GetDirectory() || m.config.Place.HoldsChildren(n.path) {
		return nil
	}
	if t := m.trip(); !slices.Contains(t.recalled, n) {
		t.recalled = append(t.recalled, n)
		m.recalls[n.path]++
	}
	errand := &record.Errand{Kind: record.Errand_KIND_RECALL, Subject: n.path, Removal: removal}
	if former := n.stat().GetAcl().GetRead(); readers != "" && readers != former {
		errand.FormerReaders, errand.Readers = former, readers
	}
	report, err := m.ask(m.config.Place.OfChildren(n.path), errand)
	if err == nil && !report.GetYes() {
		return notEmpty(n.path)
	}
	return err
}

// recallForCommit recalls all the directories at once.
func (m *Master) recallForCommit(paths []string, operations []*chubbyv1.Operation) (err error) {
	for i, op := range operations {
		if n := m.nodes[paths[i]]; n != nil {
			if failure := m.recall(n, op.GetRemove() != nil, op.GetCopy().GetAcl().GetRead()); failure != nil && !errors.Is(failure, errBlocked) {
				return failure
			} else if failure != nil {
				err = failure
			}
		}
	}
	return err
}

func (m *Master) endRecalls(t *trip) {
	for _, n := range t.recalled {
		if m.recalls[n.path]--; m.recalls[n.path] == 0 {
			delete(m.recalls, n.path)
			m.wake(n.path)
		}
		if t.failure == nil && !n.state.GetDeleted() {
			m.nudge(m.config.Place.OfChildren(n.path), n.path)
		}
	}
}

func (m *Master) giveBack(path string, recall *record.Errand) (*record.Report, error) {
	if err := m.pass(path, true); err != nil {
		return nil, err
	}
	n := m.nodes[path]
	switch {
	case m.config.Place.Holds(path):
		return nil, api.Errorf(api.ErrInvalid, "%q is this partition's own, and cannot be recalled", path)
	case recall.GetRemoval() && n != nil && !n.empty():
		return &record.Report{}, nil
	}
	stale := []lease.Key{{Path: path, Listing: true}}
	if recall.GetReaders() != "" {
		stale = append(stale, absenceKey(recall.GetFormerReaders()))
	}
	if !m.leases.Clear(m.now.Mono, m.running, stale) {
		return nil, errBlocked
	}
	for _, e := range m.borrowing[path] {
		e.overtaken = true
	}
	if recall.GetReaders() != "" {
		m.noteReaders(path, recall.GetReaders())
	}
	if recall.GetReaders() != "" || recall.GetRemoval() {
		m.doubt(path)
	}
	if n != nil {
		n.makeVoid()
		m.prune(n)
	}
	return &record.Report{Yes: true}, nil
}

// emptied tells whether an abandoned ephemeral directory has no children elsewhere either. It never waits for a partition that is down.
func (m *Master) emptied(n *node) (empty, known bool) {
	if !n.stat().GetDirectory() || m.config.Place.HoldsChildren(n.path) {
		return true, true
	}
	m.trip().patience = 0
	err := m.recall(n, true, "")
	if err == nil || errors.Is(err, errBlocked) {
		return err == nil, err == nil
	}
	if !m.polled[n] {
		m.polled[n] = true
		m.timers.Set(&timers.Timer{}, m.now.Mono+pollEvery, func() {
			delete(m.polled, n)
			m.reap(n)
		})
	}
	return false, true
}

// tellNeighbours starts what a change to a node means for other partitions.
func (m *Master) tellNeighbours(change *chubbyv1.Change) {
	switch place, path := m.config.Place, change.GetPath(); {
	case place.Whole():
	case subscription.ChangesACL(change):
		m.edits++
	case change.GetCreated() && change.GetStat().GetDirectory() && !place.HoldsChildren(path):
		m.nudge(place.OfChildren(path), path)
	}
}

// nudged borrows a directory before any call needs it, so that its partition may be down by then.
func (m *Master) nudged(path string) error {
	switch n := m.nodes[path]; {
	case !m.config.Place.Holds(path) && m.config.Place.HoldsChildren(path):
		return m.guard(path)
	case n != nil:
		m.reap(n)
	}
	return nil
}

// borrowAll has a new master borrow the directories of its nodes, one at a time from each partition.
func (m *Master) borrowAll() {
	place, byPartition := m.config.Place, map[int][]string{}
	for path, n := range m.nodes {
		if n.standIn && place.HoldsChildren(path) {
			byPartition[place.Of(path)] = append(byPartition[place.Of(path)], path)
		}
	}
	for other := range place.Others {
		paths := slices.Sorted(slices.Values(byPartition[other]))
		m.spawn(func() bool {
			for ; len(paths) > 0; paths = paths[1:] {
				if m.trip().patience = forever; m.guard(paths[0]) != nil {
					return false
				}
				m.endTrip(m.running)
			}
			return true
		})
	}
}
