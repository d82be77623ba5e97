package rules

import (
	"errors"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/internal/lease"
	"github.com/chubby/chubby/internal/timers"
)

const (
	// errandPatience is how long a call waits for another partition to have a master.
	errandPatience = 10 * time.Second
	forever        = time.Duration(math.MaxInt64)
	errandRetry    = 50 * time.Millisecond
)

// neighbours is all that a master knows of the other partitions. None of it is stored.
type neighbours struct {
	outbox []*Errand
	trips  map[*lease.Writer]*trip
	// waiting has the tasks that wait for a directory's gate or its recall.
	waiting map[string][]*lease.Writer

	standIns int
	// borrowing has the borrows that are under way, and recalls counts those who keep a directory from being lent.
	borrowing map[string][]*Errand
	recalls   map[string]int
	// polled has the ephemeral directories that will be looked at again.
	polled map[*node]bool
	gates  map[string]*gate
	// reserved has by quota the growth that has been announced, in order; measured is the last that was heard.
	reserved map[string][]*reservation
	measured map[enquiry]*record.Report
	spreading
}

func newNeighbours() neighbours {
	return neighbours{
		trips: map[*lease.Writer]*trip{}, waiting: map[string][]*lease.Writer{},
		borrowing: map[string][]*Errand{}, recalls: map[string]int{}, polled: map[*node]bool{}, gates: map[string]*gate{},
		reserved: map[string][]*reservation{}, measured: map[enquiry]*record.Report{},
	}
}

// Errand is a question for the master of another partition. Each is owed one call of Report.
type Errand struct {
	*record.Errand
	To int
	// trip is nil if nobody waits for the report.
	trip   *trip
	report *record.Report
	// overtaken means that the directory was recalled while this borrow was under way.
	overtaken bool
}

// enquiry is equal for errands that ask the same.
type enquiry struct {
	kind             record.Errand_Kind
	to               int
	subject, readers string
}

func (e *Errand) enquiry() enquiry { return enquiry{e.GetKind(), e.To, e.GetSubject(), e.GetReaders()} }

// trip is one task's dealings with other partitions. It lasts through the task's tries.
type trip struct {
	task    *lease.Writer
	errands map[enquiry]*Errand
	// Errands have been failing since failedAt, most recently with failure, to partition failedTo. None starts before retry fires.
	failure            error
	failedTo           int
	failedAt, patience time.Duration
	retry              timers.Timer

	recalled     []*node
	reservations []*reservation
	gate         *gate
}

// trip returns the running task's.
func (m *Master) trip() *trip {
	t := m.trips[m.running]
	if t == nil {
		t = &trip{task: m.running, errands: map[enquiry]*Errand{}, patience: errandPatience}
		m.trips[m.running] = t
	}
	return t
}

// endTrip gives up all that a task holds and has learned.
func (m *Master) endTrip(task *lease.Writer) {
	t := m.trips[task]
	if t == nil {
		return
	}
	delete(m.trips, task)
	m.timers.Stop(&t.retry)
	m.openGate(t)
	m.endRecalls(t)
	m.endReservations(t)
	clear(t.errands)
}

// mayAsk returns errBlocked during the pause after a failure, and a refusal once the trip's patience is over.
func (m *Master) mayAsk(t *trip) error {
	switch {
	case t.failure == nil:
		return nil
	case m.now.Mono-t.failedAt >= t.patience:
		return t.failure
	case m.now.Mono < t.retry.At():
		return errBlocked
	}
	return nil
}

// ask returns the report of the running task's errand, or errBlocked until that has come.
func (m *Master) ask(to int, errand *record.Errand) (*record.Report, error) {
	t := m.trip()
	e := &Errand{Errand: errand, To: to, trip: t}
	if earlier := t.errands[e.enquiry()]; earlier != nil && earlier.report != nil {
		return earlier.report, nil
	} else if earlier != nil {
		return nil, errBlocked
	}
	if err := m.mayAsk(t); err != nil {
		return nil, err
	}
	t.errands[e.enquiry()], m.outbox = e, append(m.outbox, e)
	if e.GetKind() == record.Errand_KIND_BORROW {
		m.borrowing[e.GetSubject()] = append(m.borrowing[e.GetSubject()], e)
	}
	return nil, errBlocked
}

func (m *Master) nudge(to int, path string) {
	m.outbox = append(m.outbox, &Errand{To: to, Errand: &record.Errand{Kind: record.Errand_KIND_NUDGE, Subject: path}})
}

// TakeErrands returns those that are yet to be sent.
func (m *Master) TakeErrands() []*Errand {
	errands := m.outbox
	m.outbox = nil
	return errands
}

// Report gives the outcome of an errand. One that has failed may or may not have been acted on.
func (m *Master) Report(now Now, e *Errand, report *record.Report, err error) {
	m.enter(now)
	defer m.leave()
	again := false
	switch e.GetKind() {
	case record.Errand_KIND_BORROW:
		again, err = m.borrowed(e, report, err)
	case record.Errand_KIND_MEASURE:
		report, err = m.lastMeasure(e, report, err), nil
	default:
	}
	t := e.trip
	if t == nil || t.errands[e.enquiry()] != e {
		return
	}
	m.leases.Schedule(t.task)
	if e.report = report; err != nil || again {
		delete(t.errands, e.enquiry())
	}
	if err == nil {
		if e.To == t.failedTo {
			t.failure = nil
		}
		return
	}
	if t.failedTo = e.To; t.failure == nil {
		t.failedAt = now.Mono
	}
	t.failure = api.Errorf(api.ErrUnavailable, "the call needs partition %d, which is unavailable: %s", e.To, err.Error())
	m.timers.Set(&t.retry, now.Mono+errandRetry, func() { m.leases.Schedule(t.task) })
	m.openGate(t)
}

// await has the running task tried again when the gate or the recall of a directory is over.
func (m *Master) await(directory string) error {
	m.waiting[directory] = append(m.waiting[directory], m.running)
	return errBlocked
}

func (m *Master) wake(directory string) {
	for _, task := range m.waiting[directory] {
		m.leases.Schedule(task)
	}
	delete(m.waiting, directory)
}

// Run serves another partition's errand, and has reply called with a *record.Report when that is safe.
func (m *Master) Run(now Now, e *record.Errand, reply Reply) {
	m.serveNeighbour(now, reply, func() (*record.Report, error) {
		if e.GetKind() == record.Errand_KIND_VOUCH {
			return m.vouch(e.GetSubject())
		}
		path, err := m.canonical(e.GetSubject())
		if err != nil {
			return nil, err
		}
		switch e.GetKind() {
		case record.Errand_KIND_BORROW:
			return m.lend(path)
		case record.Errand_KIND_RECALL:
			return m.giveBack(path, e)
		case record.Errand_KIND_MEASURE:
			used := m.usedOrReserved(path, nil)
			return &record.Report{Bytes: used.bytes, Nodes: used.nodes}, nil
		case record.Errand_KIND_NUDGE:
			return &record.Report{}, m.nudged(path)
		default:
			return nil, api.Errorf(api.ErrInvalid, "errand kind %d is unknown", e.GetKind())
		}
	})
}

// serveNeighbour passes the failure of a third partition straight on. The one who asks has the patience.
func (m *Master) serveNeighbour(now Now, reply Reply, try func() (*record.Report, error)) {
	m.enter(now)
	defer m.leave()
	m.spawn(func() bool {
		m.trip().patience = 0
		report, err := try()
		if errors.Is(err, errBlocked) {
			return false
		}
		m.whenSafe(func() { reply(report, err) })
		return true
	})
}

// sortedKeys keeps what the master does independent of the order of a map.
func sortedKeys[V any](all map[string]V) []string { return slices.Sorted(maps.Keys(all)) }
