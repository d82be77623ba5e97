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

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/internal/partition"
)

// recordOverhead is about what a node's record has beside its path and contents.
const recordOverhead = 70

// Snapshot is what outlives a restore: nodes, users and quotas, at one moment.
// It shares nothing that the Master changes, and so may be read beside it.
type Snapshot struct {
	ID string
	// Version is that of the latest change. Of several partitions it is the highest.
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
	for _, n := range m.nodes {
		// An ephemeral directory may hold what is permanent. If it does not, the next master deletes it.
		if stat := n.stat(); !n.standIn && (!stat.GetEphemeral() || stat.GetDirectory()) {
			s.addNode(n.state)
		}
	}
	if m.config.Place.HoldsPolicy() {
		s.others = m.usersAndQuotas()
	}
	return s
}

func (s *Snapshot) addNode(state *chubbyv1.Change) {
	s.nodes = append(s.nodes, state)
	s.Bytes += int64(2*len(state.GetPath()) + len(state.GetContents()) + recordOverhead)
}

func (m *Master) usersAndQuotas() (records []*record.Record) {
	for name, u := range m.users {
		records = append(records, &record.Record{Key: userPrefix + name, Value: marshal(&record.User{TokenHash: u.token[:]})})
	}
	for name, limits := range m.quotas.limits {
		records = append(records, &record.Record{Key: quotaPrefix + name, Value: marshal(limits)})
	}
	return records
}

// Add takes in a record of another partition's snapshot. DropOrphans must follow the last.
func (s *Snapshot) Add(key string, value []byte) error {
	if isUserOrQuota(key) {
		s.others = append(s.others, &record.Record{Key: key, Value: value})
		return nil
	}
	state, err := parseNode(key, value)
	if err == nil {
		s.addNode(state)
	}
	return err
}

// DropOrphans makes one tree of snapshots that were taken at different moments, and
// returns how many nodes it has left out. None of those existed at all the moments.
func (s *Snapshot) DropOrphans() int {
	s.sort()
	directories, before := map[string]bool{parentOf(api.Root): true}, len(s.nodes)
	s.nodes = slices.DeleteFunc(s.nodes, func(state *chubbyv1.Change) bool {
		orphan := !directories[parentOf(state.GetPath())]
		if !orphan && state.GetStat().GetDirectory() {
			directories[state.GetPath()] = true
		}
		return orphan
	})
	return before - len(s.nodes)
}

func isUserOrQuota(key string) bool {
	return strings.HasPrefix(key, userPrefix) || strings.HasPrefix(key, quotaPrefix)
}

func parseNode(key string, value []byte) (*chubbyv1.Change, error) {
	state := &chubbyv1.Change{}
	if proto.Unmarshal(value, state) != nil || key != nodePrefix+state.GetPath() || state.GetStat() == nil || !within(state.GetPath(), api.Root) {
		return nil, errors.New("a record of the backup is not a node, a user or a quota")
	}
	return state, nil
}

func (s *Snapshot) sort() {
	slices.SortFunc(s.nodes, func(a, b *chubbyv1.Change) int { return cmp.Compare(a.GetPath(), b.GetPath()) })
	slices.SortFunc(s.others, func(a, b *record.Record) int { return cmp.Compare(a.GetKey(), b.GetKey()) })
}

// Len returns the number of records.
func (s *Snapshot) Len() int { return len(s.nodes) + len(s.others) }

// Records yields each key with its value, in the order of the keys.
func (s *Snapshot) Records(yield func(string, []byte) bool) {
	s.sort()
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
	place          partition.Place
	floor, version uint64
}

// Revive starts to restore a snapshot of this version, taken then, as the cell or partition with this new id.
func Revive(id string, place partition.Place, version uint64, taken, now time.Time) (*Revival, error) {
	floor := uint64(max(now.UnixMicro(), 0))
	if now.Before(taken) || floor <= version {
		return nil, fmt.Errorf("this machine's clock says %s, which is before the backup's %s; set it, since it keeps fencing numbers from being issued twice",
			now.UTC().Format(time.RFC3339), taken.UTC().Format(time.RFC3339))
	}
	return &Revival{id: id, place: place, floor: floor, version: floor}, nil
}

// Record passes to add what the new cell or partition stores for a record of the snapshot, if anything.
func (r *Revival) Record(key string, value []byte, add func(*record.Record) error) error {
	if isUserOrQuota(key) {
		return add(&record.Record{Key: key, Value: value})
	}
	state, err := parseNode(key, value)
	path, stat := state.GetPath(), state.GetStat()
	if err != nil || !r.place.Holds(path) && !isACL(path) {
		return err
	}
	r.version++
	if !r.place.Holds(path) {
		copied := &chubbyv1.Change{Path: path, Contents: state.GetContents(), Written: true, Stat: &chubbyv1.Stat{Version: r.version}}
		return add(&record.Record{Key: copyPrefix + path, Value: marshal(copied)})
	}
	stat.Instance, stat.Version = r.version, r.version
	for _, generation := range []*uint64{&stat.ContentGeneration, &stat.LockGeneration, &stat.AclGeneration} {
		if *generation != 0 {
			*generation = r.floor
		}
	}
	reviveCopy(state)
	stat.LockMode, stat.Holders, stat.ContentsHeld = chubbyv1.LockMode_LOCK_MODE_UNSPECIFIED, 0, false
	return add(&record.Record{Key: key, Value: marshal(state)})
}

// Finish returns the records that complete the cell, and the time before which
// it must not serve, since its numbers would be ahead of the clock.
func (r *Revival) Finish() ([]*record.Record, time.Time) {
	return []*record.Record{
		{Key: floorKey, Value: marshal(wrapperspb.UInt64(r.floor))},
		{Key: cellKey, Value: marshal(&record.Cell{Id: r.id, Version: r.version})},
	}, time.UnixMicro(int64(r.version))
}
