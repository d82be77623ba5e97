package sim

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/record"
)

// ledger is the truth: all that has become durable, in order. It checks each
// record against what clients have asked for and what they believe at that moment.
type ledger struct {
	w *world
	// changes has the change of version v at index v-1.
	changes  []*state
	byPath   map[string][]*state
	children map[string][]string // every name that there has been, sorted
	writes   map[string]*write   // by their contents, which are unique
	// removals is how many more times each path may be deleted on request.
	removals map[string]int

	sessions map[string]bool
	handles  []*storedHandle
	locks    map[string]*lock
}

// state is a node as one change left it.
type state struct {
	*chubbyv1.Change
	// sequencers are those that are valid.
	sequencers []string
	// midStep is set if the next change belongs to the same atomic step.
	midStep bool
}

func newLedger(w *world) *ledger {
	return &ledger{
		w: w, byPath: map[string][]*state{}, children: map[string][]string{}, writes: map[string]*write{},
		removals: map[string]int{}, sessions: map[string]bool{}, locks: map[string]*lock{},
	}
}

func (l *ledger) version() uint64 { return uint64(len(l.changes)) }

// at returns a node as of a version, or nil if it did not exist.
func (l *ledger) at(name string, version uint64) *state {
	for _, s := range slices.Backward(l.byPath[name]) {
		if s.GetStat().GetVersion() <= version {
			if s.GetDeleted() {
				return nil
			}
			return s
		}
	}
	return nil
}

func (l *ledger) childrenAt(name string, version uint64) []*state {
	var children []*state
	for _, child := range l.children[name] {
		if s := l.at(child, version); s != nil {
			children = append(children, s)
		}
	}
	return children
}

func (l *ledger) valid(sequencer string, version uint64) bool {
	s := l.at(lockOf(sequencer), version)
	return s != nil && slices.Contains(s.sequencers, sequencer)
}

func lockOf(sequencer string) string {
	_, rest, _ := strings.Cut(sequencer, ":/ls/sim")
	return api.Root + rest
}

func decode[M proto.Message](w *world, r *record.Record, into M) M {
	if err := proto.Unmarshal(r.GetValue(), into); err != nil {
		w.failf("record %q is damaged: %v", r.GetKey(), err)
	}
	return into
}

func (l *ledger) commit(records []*record.Record) {
	before := l.version()
	for _, r := range records {
		switch kind, name := r.GetKey()[0], r.GetKey()[1:]; kind {
		case 'n':
			l.noteChange(decode(l.w, r, &chubbyv1.Change{}))
		case 's':
			l.noteSession(name, !r.GetDeleted())
		case 'h':
			if r.GetDeleted() {
				l.noteClose(name)
			} else {
				l.noteHandle(name, decode(l.w, r, &record.Handle{}))
			}
		}
	}
	if v := l.version(); v > 0 && l.changes[v-1].midStep {
		l.w.failf("only half of a Commit is durable, at version %d", v)
	}
	for _, s := range l.changes[before:] {
		for _, c := range l.w.clients {
			if c.session != nil {
				c.session.auditCache(s.GetPath())
			}
		}
	}
}

func (l *ledger) noteChange(change *chubbyv1.Change) {
	w, name, stat := l.w, change.GetPath(), change.GetStat()
	if w.trace != nil {
		w.logf("durable: %v", change)
	}
	before := l.at(name, l.version())
	switch {
	case stat.GetVersion() != l.version()+1:
		w.failf("version %d follows version %d", stat.GetVersion(), l.version())
	case change.GetCreated() != (before == nil):
		w.failf("%v follows %v", change, before)
	case name != api.Root && l.at(path.Dir(name), l.version()) == nil:
		w.failf("%s has no parent", name)
	case change.GetDeleted():
		l.checkDeletion(change)
	case change.GetWritten():
		l.checkWrite(change, before)
	case before != nil && (string(change.GetContents()) != string(before.GetContents()) || stat.GetExpiresUnixMs() != before.GetStat().GetExpiresUnixMs()):
		w.failf("%v is no write, yet it follows %v", change, before)
	}
	s := &state{Change: change}
	if written := l.writes[string(change.GetContents())]; written != nil && change.GetWritten() {
		s.midStep = written.withNext
	}
	for _, h := range l.lock(name).holders {
		if h.GetInstance() == stat.GetInstance() && !change.GetDeleted() {
			s.sequencers = append(s.sequencers, h.GetHold().GetSequencer())
		}
	}
	if int(stat.GetHolders()) != len(s.sequencers) {
		w.failf("%v should show %d holders", change, len(s.sequencers))
	}
	siblings := l.children[path.Dir(name)]
	if i, known := slices.BinarySearch(siblings, name); !known {
		l.children[path.Dir(name)] = slices.Insert(siblings, i, name)
	}
	l.changes, l.byPath[name] = append(l.changes, s), append(l.byPath[name], s)
	for _, h := range l.handles {
		h.owe(change)
	}
}

func (l *ledger) checkDeletion(change *chubbyv1.Change) {
	w, name, stat := l.w, change.GetPath(), change.GetStat()
	switch {
	case len(l.childrenAt(name, l.version())) > 0:
		w.failf("%s was deleted with children", name)
	case stat.GetEphemeral():
		w.count("ephemeral nodes deleted")
		for _, h := range l.handles {
			if h.GetPath() == name && h.GetInstance() == stat.GetInstance() {
				w.failf("ephemeral node %s was deleted while handle %s had it open", name, h.id)
			}
		}
	case stat.GetExpiresUnixMs() != 0:
		w.count("files expired")
		if early := stat.GetExpiresUnixMs() - unixMs(w.now+maxSkew); early > 0 {
			w.failf("%s expired %d ms early", name, early)
		}
	default:
		w.count("nodes deleted on request")
		if l.removals[name]--; l.removals[name] < 0 {
			w.failf("%s was deleted more often than was asked", name)
		}
	}
}

// write is contents that a client has asked to have written, and on what terms.
type write struct {
	contents []byte
	path     string
	askedAt  time.Duration
	// Each of these applies unless it is zero.
	ifGeneration uint64
	sequencer    string
	ttl          time.Duration
	// withNext is set if the next write was asked for in the same Commit.
	withNext bool

	landed *chubbyv1.Change
	// settled is set once the client knows that nothing more can happen.
	settled bool
}

func (l *ledger) newWrite(name string) *write {
	wr := &write{contents: fmt.Appendf(nil, "w%d", len(l.writes)+1), path: name, askedAt: l.w.now}
	l.writes[string(wr.contents)] = wr
	return wr
}

func (l *ledger) checkWrite(change *chubbyv1.Change, before *state) {
	w, stat := l.w, change.GetStat()
	wr := l.writes[string(change.GetContents())]
	var generation uint64
	if before != nil {
		generation = before.GetStat().GetContentGeneration()
	}
	switch {
	case wr == nil && !slices.Contains(everyPath, change.GetPath()): // The cell's own.
		return
	case wr == nil || wr.path != change.GetPath():
		w.failf("nobody asked for %v", change)
	case wr.landed != nil:
		w.failf("write %s took effect twice: at versions %d and %d", wr.contents, wr.landed.GetStat().GetVersion(), stat.GetVersion())
	case wr.settled:
		w.failf("write %s took effect after its caller was told that it would not", wr.contents)
	case stat.GetContentGeneration() != generation+1:
		w.failf("%v follows content generation %d", change, generation)
	case wr.ifGeneration != 0 && wr.ifGeneration != generation:
		w.failf("write %s was for generation %d, and replaced generation %d", wr.contents, wr.ifGeneration, generation)
	case wr.sequencer != "" && !l.valid(wr.sequencer, l.version()):
		w.failf("write %s took effect with the stale sequencer %s", wr.contents, wr.sequencer)
	case wr.ttl != 0 && (stat.GetExpiresUnixMs() < unixMs(wr.askedAt-maxSkew+wr.ttl) || stat.GetExpiresUnixMs() > unixMs(w.now+maxSkew+wr.ttl)+2):
		w.failf("write %s at %v with a time to live of %v expires at %d", wr.contents, wr.askedAt, wr.ttl, stat.GetExpiresUnixMs())
	}
	wr.landed = change
}

// settle checks what a writer was told. stat is nil if the answer has none.
func (l *ledger) settle(wr *write, stat *chubbyv1.Stat, err error) {
	w := l.w
	switch {
	case wr == nil || errors.Is(err, errUnknown):
		return
	case errors.Is(err, errWithdrawn):
	case err == nil && wr.landed == nil:
		w.failf("write %s was acknowledged, and is not durable", wr.contents)
	case err == nil && stat != nil && !proto.Equal(stat, wr.landed.GetStat()):
		w.failf("write %s was answered with %v, and stored as %v", wr.contents, stat, wr.landed)
	case err == nil:
		w.count("writes acknowledged")
	case wr.landed != nil:
		w.failf("write %s took effect, yet failed with: %v", wr.contents, err)
	case errors.Is(err, api.ErrStaleSequencer):
		w.count("writes refused for a stale sequencer")
		if l.valid(wr.sequencer, l.version()) {
			w.failf("write %s was refused, though its sequencer %s is valid", wr.contents, wr.sequencer)
		}
	}
	wr.settled = true
}

// settleRemoval takes back the leave to delete a path, if that certainly was not used.
func (l *ledger) settleRemoval(name string, err error) {
	if err != nil && !errors.Is(err, api.ErrOutcomeUnknown) {
		if l.removals[name]--; l.removals[name] < 0 {
			l.w.failf("%s was deleted by a call that failed with: %v", name, err)
		}
	}
}
