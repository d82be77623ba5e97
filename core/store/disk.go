package store

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/client/pkg/v3/fileutil"
	"go.etcd.io/etcd/server/v3/storage/datadir"
	"golang.org/x/sync/errgroup"
)

// A write that the disk refuses is fatal to etcd, so writes stop while there is still room.
const (
	// logReserve is room for etcd's next log file, of 64 MB.
	logReserve = 72 << 20
	// dataReserve is room for the database too, which reuses its own free pages first.
	dataReserve = logReserve + 32<<20
	// recoveryMargin keeps the state from flapping.
	recoveryMargin = 8 << 20
	// ballastBytes are held in a file, and given back if something else fills the
	// disk, so that sessions, locks and deletions can go on.
	ballastBytes = 32 << 20
	recountEvery = 500 * time.Millisecond
)

// A replica whose disk is full has a key of its name under fullPrefix.
const (
	fullPrefix = "full/"
	fullEnd    = "full0"
)

// CheckDisk returns why the disk is too full for more writes, or "". It also
// keeps the ballast, so every replica calls it often.
func (s *Store) CheckDisk() string {
	free, err := freeBytes(s.config.Dir)
	if err != nil {
		return ""
	}
	s.keepBallast(free)
	room := free
	backend := s.server.Backend()
	if s.diskFull.Load() {
		room -= recoveryMargin
		if time.Since(s.counted) > recountEvery {
			// Freed pages are counted only at a later commit, and a cell that refuses writes makes few.
			_ = s.read(func() error { backend.ForceCommit(); return nil })
			s.counted = time.Now()
		}
	}
	full := room < logReserve || room+backend.Size()-backend.SizeInUse() < dataReserve
	if s.diskFull.Store(full); !full {
		return ""
	}
	s.tight.Store(true)
	return diskIsFull(s.config.Name)
}

func diskIsFull(replica string) string {
	return fmt.Sprintf("the disk of replica %q is full: it needs %d MiB free", replica, (dataReserve+recoveryMargin)>>20)
}

// ReportDisk tells the other replicas what CheckDisk last found, unless they know.
func (s *Store) ReportDisk(ctx context.Context) error {
	key := []byte(fullPrefix + s.config.Name)
	r, err := s.local(ctx, string(key), "")
	switch full := s.diskFull.Load(); {
	case err != nil:
	case full && len(r.GetKvs()) == 0:
		_, err = s.server.Put(ctx, &pb.PutRequest{Key: key})
	case !full && len(r.GetKvs()) > 0:
		_, err = s.server.DeleteRange(ctx, &pb.DeleteRangeRequest{Key: key})
	case full:
		err = s.releaseLogs(ctx, key)
	}
	return err
}

// releaseLogs lets etcd delete its old log files, which it does within 30 s of
// a snapshot. The only safe way to have it take one is to add enough entries.
func (s *Store) releaseLogs(ctx context.Context, key []byte) error {
	logs, err := fileutil.ReadDir(datadir.ToWALDir(filepath.Join(s.config.Dir, etcdDir)), fileutil.WithExt(".wal"))
	if err != nil || len(logs) <= keptLogs || logs[len(logs)-1] == s.releasedUpTo {
		return err
	}
	var puts errgroup.Group
	for range snapshotEvery + 1 {
		puts.Go(func() error {
			_, err := s.server.Put(ctx, &pb.PutRequest{Key: key})
			return err
		})
	}
	if err = puts.Wait(); err == nil {
		s.releasedUpTo = logs[len(logs)-1]
	}
	return err
}

// CheckOtherDisks returns why writes must stop for the sake of the other
// replicas, or "". They must when those with room are no majority.
func (s *Store) CheckOtherDisks(ctx context.Context) string {
	r, err := s.local(ctx, fullPrefix, fullEnd)
	if err != nil {
		return ""
	}
	voters, full := 0, []string(nil)
	for _, m := range s.Members() {
		if m.Learner {
			continue
		}
		voters++
		if slices.ContainsFunc(r.GetKvs(), func(kv *mvccpb.KeyValue) bool { return string(kv.GetKey()) == fullPrefix+m.Name }) {
			full = append(full, m.Name)
		}
	}
	s.tight.Store(len(full) > 0 || s.diskFull.Load())
	if len(full) == 0 || voters-len(full) > voters/2 || voters == 1 {
		return ""
	}
	return diskIsFull(full[0])
}

// keepBallast ignores errors: without ballast the replica works, with less warning.
func (s *Store) keepBallast(free int64) {
	path := filepath.Join(s.config.Dir, ballastFile)
	switch {
	case free < ballastBytes/2:
		_ = os.Remove(path)
	case free > dataReserve+recoveryMargin+ballastBytes && !fileutil.Exist(path):
		if file, err := os.OpenFile(path, os.O_CREATE|os.O_WRONLY, 0o600); err == nil { //nolint:gosec // The operator names the directory.
			if errors.Join(fileutil.Preallocate(file, ballastBytes, true), file.Close()) != nil {
				_ = os.Remove(path)
			}
		}
	}
}
