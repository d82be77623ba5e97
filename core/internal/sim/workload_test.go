package sim

import (
	"errors"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

// There are few nodes, so that clients meet. Only the first three are deleted on request.
const (
	dirPath       = api.Root + "/d"
	xPath         = dirPath + "/x"
	yPath         = dirPath + "/y"
	lockPath      = api.Root + "/lock"
	groupPath     = api.Root + "/group" // ephemeral
	memberPath    = groupPath + "/member"
	expiringPath  = api.Root + "/expiring"
	maxOpen       = 4
	maxOpenCalls  = 6
	recentHolders = 4
)

var everyPath = []string{dirPath, xPath, yPath, lockPath, groupPath, memberPath, expiringPath}

func isDirectory(name string) bool { return name == dirPath || name == groupPath }

type action struct {
	do     func(*session)
	weight int
	// least is 0 if a run may do without the action.
	least int
}

func actions() []action {
	return []action{
		{(*session).readSomething, 8, 1},
		{(*session).openSomething, 3, 1},
		{onHandle((*handle).lockSomehow), 5, 0},
		{onHandle((*handle).setContents), 3, 0},
		{onHandle((*handle).setSequencer), 1, 0},
		{onHandle((*handle).delete), 1, 0},
		{(*session).closeSomething, 1, 0},
		{(*session).put, 2, 1},
		{(*session).putBoth, 1, 0},
		{(*session).putExpiring, 1, 0},
		{(*session).remove, 2, 0},
		{(*session).startAfresh, 1, 0},
	}
}

// work starts calls, without waiting for their answers, until the calm.
func (c *client) work() {
	w, all := c.w, actions()
	var step func()
	step = func() {
		if w.calm {
			return
		}
		if s := c.session; s != nil && len(c.calls) < maxOpenCalls {
			all[pick(w, w.weather.mix...)].do(s)
		}
		c.after(w.between(0, pick(w, 5*ms, w.weather.think, w.weather.think)), step)
	}
	c.after(0, step)
}

// onHandle acts on a handle that has no call under way.
func onHandle(do func(*handle)) func(*session) {
	return func(s *session) {
		if len(s.handles) == 0 {
			s.openSomething()
		} else if h := pick(s.client.w, s.handles...); !h.busy {
			do(h)
		}
	}
}

func (s *session) openSomething() {
	w := s.client.w
	if len(s.handles) >= maxOpen {
		s.closeSomething()
	}
	name := pick(w, lockPath, lockPath, lockPath, xPath, xPath, dirPath, dirPath, groupPath, memberPath, expiringPath, api.Root)
	s.open(name, func(h *handle) {
		if h != nil && !w.calm && w.chance(0.4) {
			h.lockSomehow()
		}
	})
}

func (s *session) closeSomething() {
	if len(s.handles) > 0 {
		pick(s.client.w, s.handles...).close()
	}
}

func (s *session) startAfresh() {
	if c := s.client; c.w.chance(0.2) {
		s.close()
		c.createSession()
	}
}

// someSequencer returns a recent sequencer, whoever was given it, or "".
func (w *world) someSequencer() string {
	if len(w.sequencers) == 0 {
		return ""
	}
	return pick(w, w.sequencers[max(0, len(w.sequencers)-recentHolders):]...)
}

// someGeneration returns 0, or the file's content generation as a reader would have just seen it.
func (w *world) someGeneration(name string) uint64 {
	if s := w.ledger.at(name, w.ledger.version()); s != nil && w.chance(0.4) {
		return s.GetStat().GetContentGeneration()
	}
	return 0
}

func (s *session) put() {
	w := s.client.w
	wr := w.ledger.newWrite(pick(w, xPath, yPath, lockPath))
	if wr.ifGeneration = w.someGeneration(wr.path); w.chance(0.4) {
		wr.sequencer = w.someSequencer()
	}
	s.commitWrites(wr)
}

func (s *session) putBoth() {
	l := s.client.w.ledger
	x, y := l.newWrite(xPath), l.newWrite(yPath)
	x.withNext = true
	s.commitWrites(x, y)
}

func (s *session) putExpiring() {
	w := s.client.w
	wr := w.ledger.newWrite(expiringPath)
	wr.ttl = w.between(ms, pick(w, 300*ms, 4*second)).Truncate(time.Millisecond)
	s.commitWrites(wr)
}

func (s *session) commitWrites(writes ...*write) {
	w := s.client.w
	var conditions []*chubbyv1.Condition
	var sequencers []string
	var operations []*chubbyv1.Operation
	for _, wr := range writes {
		put := &chubbyv1.Put{Contents: wr.contents}
		if wr.ttl != 0 {
			put.Expiry = &chubbyv1.Put_TtlMs{TtlMs: wr.ttl.Milliseconds()}
		}
		operations = append(operations, &chubbyv1.Operation{Path: wr.path, Action: &chubbyv1.Operation_Put{Put: put}})
		if wr.ifGeneration != 0 {
			conditions = append(conditions, &chubbyv1.Condition{Path: wr.path, ContentGeneration: wr.ifGeneration})
		}
		if wr.sequencer != "" {
			sequencers = append(sequencers, wr.sequencer)
		}
	}
	s.once(change{
		request: func(call *chubbyv1.Call) proto.Message {
			return &chubbyv1.CommitRequest{Call: call, Conditions: conditions, Sequencers: sequencers, Operations: operations}
		},
		done: func(response proto.Message, err error) {
			w.expect(err, api.ErrSessionExpired, api.ErrOutcomeUnknown, api.ErrNotFound, api.ErrConditionFailed, api.ErrStaleSequencer)
			for i, wr := range writes {
				var stat *chubbyv1.Stat
				if err == nil {
					stat = must[*chubbyv1.CommitResponse](w, response, err).GetStats()[i]
				}
				w.ledger.settle(wr, stat, err)
			}
			if errors.Is(err, api.ErrNotFound) {
				s.operate(&chubbyv1.Operation{Path: dirPath, Action: &chubbyv1.Operation_MakeDirectory{MakeDirectory: &chubbyv1.MakeDirectory{}}}, func(error) {})
			}
		},
	})
}

// remove deletes one file, or tries for the whole directory.
func (s *session) remove() {
	w := s.client.w
	var next func(names []string)
	next = func(names []string) {
		if len(names) == 0 {
			return
		}
		w.ledger.removals[names[0]]++
		s.operate(&chubbyv1.Operation{Path: names[0], Action: &chubbyv1.Operation_Remove{Remove: &chubbyv1.Remove{}}}, func(err error) {
			w.ledger.settleRemoval(names[0], err)
			next(names[1:])
		})
	}
	next(pick(w, []string{xPath}, []string{yPath}, []string{xPath, yPath, dirPath}))
}

func (s *session) operate(op *chubbyv1.Operation, then func(error)) {
	s.once(change{
		request: func(call *chubbyv1.Call) proto.Message {
			return &chubbyv1.CommitRequest{Call: call, Operations: []*chubbyv1.Operation{op}}
		},
		done: func(_ proto.Message, err error) {
			s.client.w.expect(err, api.ErrSessionExpired, api.ErrOutcomeUnknown, api.ErrNotFound, api.ErrExists, api.ErrNotEmpty)
			then(err)
		},
	})
}
