package backupfile

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"runtime"
)

// PartialSuffix ends the name of a file that Save has not finished. The name
// starts with that of the file that it was to become.
const PartialSuffix = ".partial"

// Save has write fill a file that only its owner may read. The file takes the
// place of path only once it is on the disk, and reads back as a whole backup.
func Save(path string, write func(io.Writer) error) (Summary, error) {
	dir := filepath.Dir(path)
	file, err := os.CreateTemp(dir, filepath.Base(path)+".*"+PartialSuffix)
	if err != nil {
		return Summary{}, err
	}
	defer os.Remove(file.Name())
	if err = write(file); err == nil {
		err = file.Sync()
	}
	if err := errors.Join(err, file.Close()); err != nil {
		return Summary{}, err
	}
	summary, err := ReadFile(file.Name(), nil)
	if err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err != nil || runtime.GOOS == "windows" { // Which cannot sync a directory.
		return summary, err
	}
	parent, err := os.Open(dir) //nolint:gosec // The operator names the file.
	if err != nil {
		return summary, err
	}
	return summary, errors.Join(parent.Sync(), parent.Close())
}

// ReadFile is [Read] of a file.
func ReadFile(path string, visit func(key string, value []byte) error) (Summary, error) {
	file, err := os.Open(path) //nolint:gosec // The operator names the file.
	if err != nil {
		return Summary{}, err
	}
	defer file.Close()
	return Read(file, visit)
}
