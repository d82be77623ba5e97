package rules

import (
	"cmp"
	"errors"
	"maps"
	"slices"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/core/internal/record"
)

// gate holds up every other call about a directory's children while another
// partition vouches for a sequencer. The caches have been emptied first. So
// nobody can tell that the fenced call took effect later than the moment at
// which its sequencer was valid, and the lock's next holder comes after it.
type gate struct {
	directory string
	// changes are the nodes that the call may change.
	changes []string
	owner   *trip
}

// pass returns errBlocked while another task's gate covers a node, or its listing.
func (m *Master) pass(path string, listing bool) error {
	if len(m.gates) == 0 {
		return nil
	}
	directory := parentOf(path)
	closed := func(at string) bool { return m.gates[at] != nil && m.gates[at].owner.task != m.running }
	switch above := parentOf(directory); {
	case closed(directory):
		return m.await(directory)
	case listing && closed(path):
		return m.await(path)
	case closed(above) && slices.Contains(m.gates[above].changes, directory):
		return m.await(above)
	}
	return nil
}

// passAll is pass for the nodes that a task is about to change.
func (m *Master) passAll(paths []string) bool {
	return len(m.gates) == 0 || !slices.ContainsFunc(paths, func(path string) bool { return m.pass(path, false) != nil })
}

// requireElsewhere checks the sequencers of other partitions' locks, for a call
// about the node at path and its siblings, of which it may change some.
func (m *Master) requireElsewhere(sequencers map[string]int, path string, changes []string) error {
	t := m.trip()
	path = cmp.Or(path, api.Root)
	if t.gate == nil {
		if err := cmp.Or(m.mayAsk(t), m.pass(path, false)); err != nil {
			return err
		}
		if len(changes) > 0 && !m.clearToReplace(changes...) {
			return errBlocked
		}
		t.gate = &gate{parentOf(path), changes, t}
		m.gates[t.gate.directory] = t.gate
	}
	var pending error
	for _, sequencer := range sortedKeys(sequencers) {
		switch report, err := m.ask(sequencers[sequencer], &record.Errand{Kind: record.Errand_KIND_VOUCH, Subject: sequencer}); {
		case errors.Is(err, errBlocked):
			pending = err
		case err != nil:
			return err
		case !report.GetYes():
			return errStaleSequencer
		}
	}
	return pending
}

// openGate forgets what was vouched for, since that held only behind the gate.
func (m *Master) openGate(t *trip) {
	if t.gate == nil {
		return
	}
	delete(m.gates, t.gate.directory)
	m.wake(t.gate.directory)
	t.gate = nil
	maps.DeleteFunc(t.errands, func(asked enquiry, _ *Errand) bool { return asked.kind == record.Errand_KIND_VOUCH })
}

// rest is for a task that has to wait. It keeps its gate only while it waits for someone to vouch.
func (m *Master) rest(t *trip) {
	if t == nil || t.gate == nil {
		return
	}
	for asked, e := range t.errands {
		if asked.kind == record.Errand_KIND_VOUCH && e.report == nil {
			return
		}
	}
	m.openGate(t)
}

// vouch refuses where it would wait, since the one who asks has a gate of its own.
func (m *Master) vouch(sequencer string) (*record.Report, error) {
	path, holders, err := m.holdsFor(sequencer)
	if err != nil || path == "" {
		return &record.Report{}, err
	}
	if g := m.gates[parentOf(path)]; g != nil && slices.Contains(g.changes, path) {
		return nil, api.Errorf(api.ErrBusy, "%q is being changed", path)
	}
	return &record.Report{Yes: issuedTo(holders, sequencer)}, nil
}
