package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"

	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/internal/backupfile"
)

// A restore only puts the backup in each founder's directory. Whichever becomes
// master first writes it to the log, so the replicas cannot differ, and later
// members get it as they get anything. seededKey says that all of it is there.
const (
	seededKey      = "seeded"
	seedBatchBytes = 2 << 20
)

// Prepare makes an empty directory into that of a replica which will found its
// cell from a backup. accept is shown the copy, and returns the name of the cell.
func Prepare(config Config, backup io.Reader, accept func(file string, summary backupfile.Summary) (cell string, err error)) (err error) {
	dir := config.Dir
	if err := refuseUsed(dir); err != nil {
		return err
	}
	_, missing := os.Stat(dir)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return fmt.Errorf("cannot make the data directory: %w", err)
	}
	lock, err := lockDirectory(dir)
	if err != nil {
		return err
	}
	defer lock.Close()
	// Again, since a replica may have come and gone before the lock was ours.
	if err := refuseUsed(dir); err != nil {
		return err
	}
	file := filepath.Join(dir, seedFile)
	defer func() {
		if err != nil { // The directory is left as it was found.
			_, _ = os.Remove(file), os.Remove(lock.Name())
			if missing != nil {
				_ = os.Remove(dir)
			}
		}
	}()
	summary, err := backupfile.Save(file, func(to io.Writer) error {
		_, err := io.Copy(to, backup)
		return err
	})
	if err != nil {
		return err
	}
	if config.Cell, err = accept(file, summary); err != nil {
		return err
	}
	id := identityOf(config)
	id.Backup = summary.Checksum
	return writeIdentity(dir, id)
}

func refuseUsed(dir string) error {
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("cannot read the data directory: %w", err)
	}
	for _, entry := range entries {
		if name := entry.Name(); name != lockFile && name != "lost+found" {
			return fmt.Errorf("data directory %q is not empty (it holds %q), and a restore never overwrites; give a new directory, or move this one away", dir, name)
		}
	}
	return nil
}

// Seed does nothing unless the cell is to be founded from a backup, and lacks it
// yet. Then fill is to pass every record to add. If that is cut short, the next
// master does it again, with the same keys.
func (s *Store) Seed(ctx context.Context, fill func(file string, add func(*record.Record) error) error) error {
	if !s.restored {
		return nil
	}
	if seeded, err := s.seeded(ctx); err != nil || seeded {
		return err
	}
	t, err := s.Claim(ctx)
	if err != nil {
		return err
	}
	// Only now is it certain that no earlier master can finish.
	if seeded, err := s.seeded(ctx); err != nil || seeded {
		return err
	}
	var ops []*pb.RequestOp
	bytes := 0
	flush := func() error {
		_, err := s.transact(ctx, t.claimedAt, ops)
		ops, bytes = nil, 0
		return err
	}
	if err := fill(filepath.Join(s.config.Dir, seedFile), func(r *record.Record) error {
		ops = append(ops, put(statePrefix+r.GetKey(), r.GetValue()))
		if bytes += len(r.GetKey()) + len(r.GetValue()); bytes < seedBatchBytes {
			return nil
		}
		return flush()
	}); err != nil {
		return err
	}
	ops = append(ops, put(seededKey, nil))
	return flush()
}

func (s *Store) seeded(ctx context.Context) (bool, error) {
	r, err := s.local(ctx, seededKey, "")
	return len(r.GetKvs()) > 0, err
}

// dropSeed deletes the copy of the backup once the cell has it, and reports whether it has.
func (s *Store) dropSeed(ctx context.Context) bool {
	seeded, _ := s.seeded(ctx)
	if seeded {
		_ = os.Remove(filepath.Join(s.config.Dir, seedFile)) // It may have gone in an earlier run.
	}
	return seeded
}
