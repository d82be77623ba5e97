package rules

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/record"
)

// recordOverhead is about what a node's record has beside its path and contents.
const recordOverhead = 70

// Snapshot is what outlives a restore: nodes, users and quotas, at one moment.
// It shares nothing that the Master changes, and so may be read beside it.
type Snapshot struct {
	ID      string
	Version uint64
	// Bytes is about the size of the records.
	Bytes  int64
	nodes  []*chubbyv1.Change
	others []*record.Record
}

// ID tells the cell from any other, and from its own restorations.
func (m *Master) ID() string { return m.id }

// Snapshot takes time in proportion to the number of nodes, and not to their
// size. It may show what is not yet durable: see WhenSafe.
func (m *Master) Snapshot() *Snapshot {
	s := &Snapshot{ID: m.id, Version: m.version, nodes: make([]*chubbyv1.Change, 0, len(m.nodes))}
	for path, n := range m.nodes {
		// An ephemeral directory may hold what is permanent. If it does not, the next master deletes it.
		if stat := n.stat(); !stat.GetEphemeral() || stat.GetDirectory() {
			s.nodes = append(s.nodes, n.state)
			s.Bytes += int64(2*len(path) + len(n.state.GetContents()) + recordOverhead)
		}
	}
	for name, u := range m.users {
		s.others = append(s.others, &record.Record{Key: userPrefix + name, Value: marshal(&record.User{TokenHash: u.token[:]})})
	}
	for name, limits := range m.quotas.limits {
		s.others = append(s.others, &record.Record{Key: quotaPrefix + name, Value: marshal(limits)})
	}
	return s
}

// Len returns the number of records.
func (s *Snapshot) Len() int { return len(s.nodes) + len(s.others) }

// Records yields each key with its value, in the order of the keys.
func (s *Snapshot) Records(yield func(string, []byte) bool) {
	slices.SortFunc(s.nodes, func(a, b *chubbyv1.Change) int { return cmp.Compare(a.GetPath(), b.GetPath()) })
	slices.SortFunc(s.others, func(a, b *record.Record) int { return cmp.Compare(a.GetKey(), b.GetKey()) })
	for _, state := range s.nodes {
		if !yield(nodePrefix+state.GetPath(), marshal(state)) {
			return
		}
	}
	for _, r := range s.others {
		if !yield(r.GetKey(), r.GetValue()) {
			return
		}
	}
}

// Revival turns the records of a Snapshot into those of a new cell.
//
// No backup can know what was issued after it, by its own cell or by an earlier
// restoration. So every number moves above a floor, which is the time in
// microseconds: a cell makes fewer than a million changes a second, and no
// number rises by more than one in a change, so none ever overtakes the clock.
type Revival struct {
	id             string
	floor, version uint64
}

// Revive starts to restore a snapshot of this version, taken then, as the cell with this new id.
func Revive(id string, version uint64, taken, now time.Time) (*Revival, error) {
	floor := uint64(max(now.UnixMicro(), 0))
	if now.Before(taken) || floor <= version {
		return nil, fmt.Errorf("this machine's clock says %s, which is before the backup's %s; set it, since it keeps fencing numbers from being issued twice",
			now.UTC().Format(time.RFC3339), taken.UTC().Format(time.RFC3339))
	}
	return &Revival{id: id, floor: floor, version: floor}, nil
}

// Record returns what the new cell stores for a record of the snapshot.
func (r *Revival) Record(key string, value []byte) (*record.Record, error) {
	if strings.HasPrefix(key, userPrefix) || strings.HasPrefix(key, quotaPrefix) {
		return &record.Record{Key: key, Value: value}, nil
	}
	state := &chubbyv1.Change{}
	if proto.Unmarshal(value, state) != nil || key != nodePrefix+state.GetPath() || state.GetStat() == nil {
		return nil, errors.New("a record of the backup is not a node, a user or a quota")
	}
	stat := state.GetStat()
	r.version++
	stat.Instance, stat.Version = r.version, r.version
	for _, generation := range []*uint64{&stat.ContentGeneration, &stat.LockGeneration, &stat.AclGeneration} {
		if *generation != 0 {
			*generation = r.floor
		}
	}
	reviveCopy(state)
	stat.LockMode, stat.Holders, stat.ContentsHeld = chubbyv1.LockMode_LOCK_MODE_UNSPECIFIED, 0, false
	return &record.Record{Key: key, Value: marshal(state)}, nil
}

// Finish returns the records that complete the cell, and the time before which
// it must not serve, since its numbers would be ahead of the clock.
func (r *Revival) Finish() ([]*record.Record, time.Time) {
	return []*record.Record{
		{Key: floorKey, Value: marshal(wrapperspb.UInt64(r.floor))},
		{Key: cellKey, Value: marshal(&record.Cell{Id: r.id, Version: r.version})},
	}, time.UnixMicro(int64(r.version))
}
