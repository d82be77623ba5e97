package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"time"

	"go.etcd.io/bbolt"
	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/server/v3/storage/datadir"
	"go.etcd.io/etcd/server/v3/storage/mvcc"
	"go.etcd.io/etcd/server/v3/storage/schema"
	"go.etcd.io/etcd/server/v3/storage/wal"
	"go.etcd.io/etcd/server/v3/storage/wal/walpb"
	"go.etcd.io/raft/v3/raftpb"
	"go.uber.org/zap"
	"google.golang.org/protobuf/proto"
)

// Salvaged is what a stopped replica knew of its cell.
type Salvaged struct {
	Cell   string
	Epoch  uint64
	Values map[string][]byte
	// Diverged means that the replica had been found to differ from the majority.
	Diverged bool
}

// Salvage reads a stopped replica's directory, and changes nothing in it. It takes
// all of the log, since the replica may not have heard that its end was committed.
func Salvage(dir string) (salvaged Salvaged, err error) {
	id, err := readIdentity(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return salvaged, fmt.Errorf("%q is not a replica's data directory: it has no %s", dir, identityFile)
	}
	if err != nil {
		return salvaged, fmt.Errorf("data directory %q: %w", dir, err)
	}
	lock, err := lockDirectory(dir)
	if err != nil {
		return salvaged, err
	}
	defer lock.Close()
	defer func() {
		if cause := recover(); cause != nil { // As etcd and bbolt report damage.
			err = fmt.Errorf("it is damaged: %v", cause)
		}
		if err != nil {
			err = fmt.Errorf("data directory %q: %w", dir, err)
		}
	}()
	if err := checkFiles(dir, true); err != nil {
		return salvaged, err
	}
	root, r := filepath.Join(dir, etcdDir), &replay{keys: map[string]*mvccpb.KeyValue{}, revision: 1}
	if err := r.readDatabase(datadir.ToBackendFileName(root)); err != nil {
		return salvaged, err
	}
	self, err := r.readLog(datadir.ToWALDir(root))
	if err != nil {
		return salvaged, err
	}
	epoch, err := decodeEpoch(r.keys[epochKey].GetValue())
	if err != nil {
		return salvaged, err
	}
	var data []*mvccpb.KeyValue
	for _, key := range slices.Sorted(maps.Keys(r.keys)) {
		if dataFirst <= key && key < dataEnd {
			data = append(data, r.keys[key])
		}
	}
	if len(data) == 0 || id.Backup != "" && r.keys[seededKey] == nil {
		return salvaged, errors.New("it has not yet received its cell's data")
	}
	values, _, err := new(journal).load(data)
	return Salvaged{id.Cell, epoch.GetNumber(), values, r.keys[divergedPrefix+self.String()] != nil}, err
}

// replay is etcd's key space, with just the operations that this package uses.
type replay struct {
	keys     map[string]*mvccpb.KeyValue
	revision int64
	// index is that of the last entry of the log that the database has.
	index uint64
}

func (r *replay) readDatabase(path string) error {
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{ReadOnly: true, Timeout: time.Second})
	if err != nil {
		return err
	}
	defer db.Close()
	return db.View(func(tx *bbolt.Tx) error {
		meta := tx.Bucket(schema.Meta.Name())
		if index := meta.Get(schema.MetaConsistentIndexKeyName); index != nil {
			r.index = binary.BigEndian.Uint64(index)
		}
		if compacted := meta.Get(schema.ScheduledCompactKeyName); compacted != nil {
			r.revision = mvcc.BytesToRev(compacted).Main
		}
		return tx.Bucket(schema.Key.Name()).ForEach(func(revision, value []byte) error {
			kv := &mvccpb.KeyValue{}
			if err := proto.Unmarshal(value, kv); err != nil {
				return fmt.Errorf("its database is damaged: %w", err)
			}
			r.revision = max(r.revision, mvcc.BytesToRev(revision).Main)
			if r.keys[string(kv.GetKey())] = kv; mvcc.IsTombstone(revision) {
				delete(r.keys, string(kv.GetKey()))
			}
			return nil
		})
	})
}

// readLog applies the entries that the database lacks, and returns the member's id.
func (r *replay) readLog(dir string) (ID, error) {
	snapshots, err := wal.ValidSnapshotEntries(zap.NewNop(), dir)
	if err != nil {
		return 0, err
	}
	from := &walpb.Snapshot{}
	if len(snapshots) > 0 {
		from = snapshots[len(snapshots)-1]
	}
	if from.GetIndex() > r.index {
		return 0, errors.New("its database is behind its log; start the replica and stop it again")
	}
	log, err := wal.OpenForRead(zap.NewNop(), dir, from)
	if err != nil {
		return 0, err
	}
	defer log.Close()
	encoded, _, entries, err := log.ReadAll()
	metadata := &pb.Metadata{}
	if err := errors.Join(err, proto.Unmarshal(encoded, metadata)); err != nil {
		return 0, fmt.Errorf("its log is damaged: %w", err)
	}
	for _, entry := range entries {
		if entry.GetIndex() <= r.index || entry.GetType() != raftpb.EntryNormal {
			continue
		}
		request := &pb.InternalRaftRequest{}
		if err := proto.Unmarshal(entry.GetData(), request); err != nil {
			return 0, fmt.Errorf("its log is damaged: %w", err)
		}
		r.apply(request)
	}
	return ID(metadata.GetNodeID()), nil
}

func (r *replay) apply(request *pb.InternalRaftRequest) {
	for _, compare := range request.GetTxn().GetCompare() {
		if r.keys[string(compare.GetKey())].GetModRevision() != compare.GetModRevision() {
			return
		}
	}
	changed := r.change(request.GetPut(), request.GetDeleteRange())
	for _, op := range request.GetTxn().GetSuccess() {
		changed = r.change(op.GetRequestPut(), op.GetRequestDeleteRange()) || changed
	}
	if changed {
		r.revision++
	}
}

// change applies whichever of the two is not nil, and reports whether that changed anything.
func (r *replay) change(put *pb.PutRequest, removal *pb.DeleteRangeRequest) bool {
	before := len(r.keys)
	switch first, end := string(removal.GetKey()), string(removal.GetRangeEnd()); {
	case put != nil:
		r.keys[string(put.GetKey())] = &mvccpb.KeyValue{Key: put.GetKey(), Value: put.GetValue(), ModRevision: r.revision + 1}
		return true
	case end == "":
		delete(r.keys, first)
	default:
		maps.DeleteFunc(r.keys, func(key string, _ *mvccpb.KeyValue) bool { return first <= key && key < end })
	}
	return len(r.keys) < before
}
