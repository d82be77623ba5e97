// Package rules is the master of a cell as a state machine: time and requests
// in; batches to commit, and answers, out. It does no I/O, starts no goroutine
// and is not safe for concurrent use. Given the same inputs it does the same.
//
// A change is made in memory at once, but nothing that could reveal it leaves
// before it is durable, and no answer leaves before the epoch has been confirmed
// since its request arrived. If a commit or a confirmation fails, the Master is
// thrown away and the next one starts from what is stored.
package rules

import (
	"encoding/base64"
	"io"
	"time"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/lease"
	"github.com/chubby/chubby/internal/partition"
	"github.com/chubby/chubby/internal/subscription"
	"github.com/chubby/chubby/internal/timers"
)

// Limits on what a cell keeps. docs/limits.md says what happens past each.
const (
	maxSessions          = 1_000_000
	maxHandlesPerSession = 65_536
	maxWaitsPerSession   = 16_384 // Half of the slots, so that a Release always finds one.
)

// Now is a reading of both clocks.
type Now struct {
	// Mono is monotonic, and zero when the Master starts to serve. Leases and lock-delays use it.
	Mono time.Duration
	// UnixMs is the wall clock. Only file expiry uses it.
	UnixMs int64
}

// Config describes the cell and this term of mastership.
type Config struct {
	Cell       string
	Epoch      uint64
	QuotaBytes int64
	// Place is this master's part of the cell.
	Place partition.Place
	// Random makes secrets, and must not fail.
	Random io.Reader
	// Secure means that the cell has TLS. A caller with no credentials is then
	// anonymous, not admin, and a new cell is closed to all but admins.
	Secure bool
	// Audit, if set, receives the audit log. It must not block or call the Master.
	Audit func(AuditEntry)
}

// Master is the whole state of a cell during one epoch.
type Master struct {
	config           Config
	now              Now
	timers, expiries timers.Queue
	leases           *lease.Table
	output
	policy
	quotas quotas
	// actor is who the running task is for.
	actor actor
	reads uint64
	observed

	// floor is below every generation that is issued. It is 0 unless the cell was restored from a backup.
	floor uint64
	// id tells this cell's revisions from any other's.
	id string
	// version numbers the latest change to a node.
	version  uint64
	nodes    map[string]*node
	bytes    int64
	diskFull string

	sessions map[string]*session
	handles  map[string]*handle
	// opened lists by path the handles that have not been told that their node is gone.
	opened  map[string][]*handle
	locks   map[string]*lock
	tickets uint64

	// running is the task that is being tried.
	running *lease.Writer
	// parked counts the calls that wait for caches.
	parked int

	receipts receipts
	// clockStart is where the last master's Clock was at its last commit.
	clockStart int64

	history subscription.History
	follows follows
	taps    []*Tap
	neighbours
}

// enter moves the clock on, before an input is looked at.
func (m *Master) enter(now Now) {
	m.now = now
	m.expiries.Fire(millis(now.UnixMs))
	m.timers.Fire(now.Mono)
	m.leave()
}

// leave tries every task that an input has made ready.
func (m *Master) leave() {
	for w := m.leases.Ready(); w != nil; w = m.leases.Ready() {
		m.running = w
		w.Retry()
		m.endStep()
		m.actor, m.running = actor{}, nil
	}
}

// spawn has try run before the current input is done with, and again whenever
// it has returned false because it had to wait. Each try is one atomic step.
func (m *Master) spawn(try func() (done bool)) *lease.Writer {
	w := &lease.Writer{}
	w.Retry = func() {
		if try() {
			m.endTask(w)
		} else {
			m.rest(m.trips[w])
		}
	}
	m.leases.Schedule(w)
	return w
}

func (m *Master) endTask(w *lease.Writer) {
	m.leases.Finish(w)
	m.endTrip(w)
}

// clear reports whether the running task may change the nodes at paths. It must
// be asked before the task changes anything.
func (m *Master) clear(paths ...string) bool {
	return m.clearKeys(paths, staleAfterChange(paths))
}

// clearKeys is clear for a change to the nodes that makes these keys stale.
func (m *Master) clearKeys(paths []string, stale []lease.Key) bool {
	return m.passAll(paths) && m.leases.Clear(m.now.Mono, m.running, stale)
}

// clearToReplace is clear for creating or deleting the nodes, which also makes
// their own listings, or the absence of those, stale.
func (m *Master) clearToReplace(paths ...string) bool {
	keys := staleAfterChange(paths)
	for _, path := range paths {
		keys = append(keys, lease.Key{Path: path, Listing: true})
	}
	return m.clearKeys(paths, keys)
}

// staleAfterChange includes the parents' listings, since those show each child's metadata.
func staleAfterChange(paths []string) []lease.Key {
	keys := make([]lease.Key, 0, 3*len(paths))
	for _, path := range paths {
		keys = append(keys, lease.Key{Path: path}, lease.Key{Path: parentOf(path), Listing: true})
	}
	return keys
}

// Tick tells the time, when there is no other input.
func (m *Master) Tick(now Now) { m.enter(now) }

// SetDiskFull refuses writes for the given reason, or accepts them again if that is empty.
func (m *Master) SetDiskFull(reason string) {
	if reason != "" && m.diskFull == "" {
		m.saveCell() // A commit is the store's chance to drop what has been deleted.
	}
	m.diskFull = reason
}

// secret returns 128 random bits as text.
func (m *Master) secret() string {
	var bits [16]byte
	if _, err := io.ReadFull(m.config.Random, bits[:]); err != nil {
		panic(err)
	}
	return base64.RawURLEncoding.EncodeToString(bits[:])
}

func (m *Master) status() *chubbyv1.StatusResponse {
	status := &chubbyv1.StatusResponse{
		Cell:        m.config.Cell,
		Epoch:       m.config.Epoch,
		Sessions:    uint64(len(m.sessions)),
		Handles:     uint64(len(m.handles)),
		Nodes:       uint64(len(m.nodes) - m.standIns),
		StoredBytes: uint64(m.bytes),
		QuotaBytes:  uint64(m.config.QuotaBytes),
		Reads:       m.reads,
	}
	for _, l := range m.locks {
		if len(l.holders) > 0 {
			status.Locks++
		}
	}
	if err := m.admitSpace(nodeOverhead); err != nil {
		status.NoSpace = err.Error()
	}
	return status
}
