package rules

import (
	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/core/internal/record"
)

const (
	// batchBytes closes a batch to further steps. One step adds a few MiB at most.
	batchBytes = 2 << 20
	// maxUncommittedBytes is how far memory may run ahead of the disks.
	maxUncommittedBytes = 256 << 20
)

// A record's key is one of these prefixes and then the name of the thing.
const (
	copyPrefix    = "a"
	cellKey       = "c"
	delayPrefix   = "d"
	handlePrefix  = "h"
	receiptPrefix = "i"
	nodePrefix    = "n"
	stampKey      = "p"
	quotaPrefix   = "q"
	resultPrefix  = "r"
	sessionPrefix = "s"
	userPrefix    = "u"
	removalPrefix = "x"
)

// batch is records to commit together, and what may happen once they are durable.
type batch struct {
	records []*record.Record
	bytes   int
	effects []func()
	// callers counts the answers among the effects.
	callers int
	// closed means that it takes no more records.
	closed bool
}

// output holds back the master's effects until they are safe.
type output struct {
	// batches are not yet durable, oldest first. If committing, the first has been taken.
	batches     []*batch
	committing  bool
	uncommitted int
	// confirming waits for the confirmation under way, and unconfirmed for the next.
	confirming, unconfirmed []func()
	// hurried counts the effects, other than leases, that wait for the next.
	hurried int
	// step collects the followers of the current step's changes.
	step *audience
}

func (o *output) openBatch() *batch {
	if n := len(o.batches); n > 0 && !o.batches[n-1].closed {
		return o.batches[n-1]
	}
	return nil
}

func (o *output) record(r *record.Record) {
	b := o.openBatch()
	if b == nil {
		b = &batch{}
		o.batches = append(o.batches, b)
	}
	size := len(r.GetKey()) + len(r.GetValue())
	b.records = append(b.records, r)
	b.bytes += size
	o.uncommitted += size
}

func (o *output) save(key string, value proto.Message) {
	o.record(&record.Record{Key: key, Value: marshal(value)})
}

func (o *output) erase(key string) { o.record(&record.Record{Key: key, Deleted: true}) }

// marshal cannot fail: its strings were checked to be UTF-8 on the way in.
func marshal(message proto.Message) []byte {
	data, err := proto.Marshal(message)
	if err != nil {
		panic(err)
	}
	return data
}

func (m *Master) endStep() {
	m.step = nil
	if b := m.openBatch(); b != nil && b.bytes >= batchBytes {
		m.closeBatch(b)
	}
}

func (m *Master) closeBatch(b *batch) {
	m.saveCell()
	b.closed = true
}

func (m *Master) saveCell() {
	m.save(cellKey, &record.Cell{Id: m.id, Version: m.version, Followed: m.follows.timely > 0, ClockMs: m.Clock(m.now)})
}

func (o *output) admitBacklog() error {
	if o.uncommitted > maxUncommittedBytes {
		return api.Errorf(api.ErrOverLimit, "the cell is overloaded: over %d MiB of changes wait for its disks", maxUncommittedBytes>>20)
	}
	return nil
}

// afterCommit runs effect once everything done so far is durable.
func (o *output) afterCommit(effect func()) {
	if len(o.batches) == 0 {
		effect()
		return
	}
	last := o.batches[len(o.batches)-1]
	last.effects = append(last.effects, effect)
}

// afterConfirm runs effect once a quorum has shown that no later master existed until now.
func (o *output) afterConfirm(effect func()) {
	o.afterSomeConfirm(effect)
	o.hurried++
}

// afterSomeConfirm is afterConfirm for an effect that a few milliseconds do not matter to.
func (o *output) afterSomeConfirm(effect func()) { o.unconfirmed = append(o.unconfirmed, effect) }

// whenSafe runs effect once both hold. A commit that has yet to start compares
// the epoch, and so is a confirmation too.
func (o *output) whenSafe(effect func()) {
	switch n := len(o.batches); {
	case n > 1 || n == 1 && !o.committing:
		o.afterCommit(effect)
		o.batches[n-1].callers++
	case n == 0:
		o.afterConfirm(effect)
	default:
		left := 2
		both := func() {
			if left--; left == 0 {
				effect()
			}
		}
		o.afterCommit(both)
		o.afterConfirm(both)
	}
}

// WantsCommit reports whether TakeBatch would return records.
func (m *Master) WantsCommit() bool { return !m.committing && len(m.batches) > 0 }

// CommitAwaited reports whether anything waits for the next commit. If not, as
// when a caller has only joined a lock's queue, it may as well be put off a little.
func (m *Master) CommitAwaited() bool {
	return len(m.batches) > 1 || len(m.batches) == 1 && len(m.batches[0].effects) > 0
}

// CommitCallers returns how many answers wait for commits.
func (m *Master) CommitCallers() (callers int) {
	for _, b := range m.batches {
		callers += b.callers
	}
	return callers
}

// TakeBatch returns the next records to commit, atomically and only if the
// epoch is still current. It returns nil if there are none, or until Committed.
func (m *Master) TakeBatch() []*record.Record {
	if !m.WantsCommit() {
		return nil
	}
	b := m.batches[0]
	if !b.closed {
		m.closeBatch(b)
	}
	m.committing = true
	return b.records
}

// Committed says that the batch last taken is durable.
func (m *Master) Committed(now Now) {
	m.enter(now)
	b := m.batches[0]
	m.batches[0], m.batches, m.committing = nil, m.batches[1:], false
	m.uncommitted -= b.bytes
	published := m.history.Published
	for _, effect := range b.effects {
		effect()
	}
	if m.history.Published != published {
		m.wakeTaps()
	}
	m.leave()
}

// WantsConfirm reports whether TakeConfirm would return true.
func (m *Master) WantsConfirm() bool { return m.confirming == nil && len(m.unconfirmed) > 0 }

// ConfirmCallers returns how many answers, other than leases, wait for the next confirmation.
func (m *Master) ConfirmCallers() int { return m.hurried }

// TakeConfirm reports whether the caller should now ask a quorum if the epoch is still current.
func (m *Master) TakeConfirm() bool {
	if !m.WantsConfirm() {
		return false
	}
	m.confirming, m.unconfirmed, m.hurried = m.unconfirmed, nil, 0
	return true
}

// Confirmed says that the epoch was still current at some moment after TakeConfirm.
func (m *Master) Confirmed(now Now) {
	m.enter(now)
	effects := m.confirming
	m.confirming = nil
	for _, effect := range effects {
		effect()
	}
	m.leave()
}
