package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"go.etcd.io/etcd/client/pkg/v3/fileutil"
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
	if s.diskFull {
		room -= recoveryMargin
	}
	backend := s.server.Backend()
	s.diskFull = room < logReserve || room+backend.Size()-backend.SizeInUse() < dataReserve
	if !s.diskFull {
		return ""
	}
	return fmt.Sprintf("the disk of replica %q is full: it needs %d MiB free", s.config.Name, (dataReserve+recoveryMargin)>>20)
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
