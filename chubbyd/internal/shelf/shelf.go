// Package shelf keeps backups in a directory, or in a bucket of an object store that speaks S3.
package shelf

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/chubby/chubby/internal/backupfile"
)

// abandonedAfter is when a half-written backup is taken for that of a master that died.
const abandonedAfter = 2 * time.Hour

// Dir is a directory, which is made when it is first needed.
type Dir string

// List returns the names that have a prefix.
func (d Dir) List(_ context.Context, prefix string) (names []string, err error) {
	entries, err := os.ReadDir(string(d))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), prefix) {
			names = append(names, entry.Name())
		}
	}
	return names, err
}

// Put keeps the backup that write writes, whole or not at all.
func (d Dir) Put(ctx context.Context, name string, write func(io.Writer) error) error {
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return err
	}
	d.sweep()
	_, err := backupfile.Save(filepath.Join(string(d), name), func(to io.Writer) error { return write(until{ctx, to}) })
	return err
}

// sweep ignores errors, since what it leaves only takes space.
func (d Dir) sweep() {
	entries, _ := os.ReadDir(string(d))
	for _, entry := range entries {
		if partial, _ := filepath.Match("*Z.backup.*"+backupfile.PartialSuffix, entry.Name()); partial {
			if info, err := entry.Info(); err == nil && time.Since(info.ModTime()) > abandonedAfter {
				_ = os.Remove(filepath.Join(string(d), entry.Name()))
			}
		}
	}
}

// Delete succeeds if there is no such backup.
func (d Dir) Delete(_ context.Context, name string) error {
	if err := os.Remove(filepath.Join(string(d), name)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// until is a writer that fails once its context has ended.
type until struct {
	ctx context.Context
	to  io.Writer
}

func (u until) Write(data []byte) (int, error) {
	if err := u.ctx.Err(); err != nil {
		return 0, err
	}
	return u.to.Write(data)
}
