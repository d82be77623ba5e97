package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"go.etcd.io/bbolt"
	"go.etcd.io/etcd/server/v3/storage/datadir"
	"go.etcd.io/etcd/server/v3/storage/wal"
)

func hasLog(dir string) bool { return wal.Exist(datadir.ToWALDir(filepath.Join(dir, etcdDir))) }

// checkFiles finds the damage that etcd would crash on, or would take for a new and empty cell.
func checkFiles(dir string, started bool) error {
	root := filepath.Join(dir, etcdDir)
	if started && !hasLog(dir) {
		return errors.New("it is damaged: its log is missing, and a replica cannot rejoin without its data")
	}
	path := datadir.ToBackendFileName(root)
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) || err == nil && info.Size() == 0 {
		return nil // etcd builds it from the log, or says that it cannot.
	}
	if err != nil {
		return err
	}
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{ReadOnly: true, Timeout: time.Second})
	if err != nil {
		return fmt.Errorf("its database is damaged: %w", err)
	}
	return errors.Join(db.View(func(tx *bbolt.Tx) error {
		if tx.Size() > info.Size() {
			return fmt.Errorf("its database is damaged: it has %d of its %d bytes", info.Size(), tx.Size())
		}
		return nil
	}), db.Close())
}
