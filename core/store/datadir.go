package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"go.etcd.io/etcd/client/pkg/v3/fileutil"
)

// Format is the version of everything that a replica stores.
const Format = 1

// What a data directory holds.
const (
	identityFile = "chubby.json"
	lockFile     = "chubby.lock"
	ballastFile  = "ballast"
	etcdDir      = "etcd"
	seedFile     = "restore.backup"
)

// identity says whose data directory this is.
type identity struct {
	Format  int               `json:"format"`
	Cell    string            `json:"cell"`
	Replica string            `json:"replica"`
	Members map[string]string `json:"members"`
	PeerTLS bool              `json:"peer_tls,omitempty"`
	// Started means that etcd's files have been made, and so must be there.
	Started bool `json:"started,omitempty"`
	// Grown means that a replica that was founded alone has had a member added.
	Grown bool `json:"grown,omitempty"`
	// Backup is the checksum of the backup that the cell was founded from, if any.
	Backup string `json:"backup,omitempty"`
}

func (id identity) alone() bool { return len(id.Members) == 1 && !id.Grown }

func identityOf(config Config) identity {
	return identity{Format: Format, Cell: config.Cell, Replica: config.Name, Members: config.Members, PeerTLS: config.PeerTLS.Cert != ""}
}

// HasRun reports whether a replica has ever started on the data directory.
func HasRun(dir string) bool { return hasLog(dir) }

// claimDirectory locks the data directory, and makes sure that it is new or this replica's own.
func claimDirectory(config Config) (*fileutil.LockedFile, identity, error) {
	dir := config.Dir
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, identity{}, fmt.Errorf("cannot make the data directory: %w", err)
	}
	if err := refuseForeign(dir); err != nil {
		return nil, identity{}, err
	}
	lock, err := lockDirectory(dir)
	if err != nil {
		return nil, identity{}, err
	}
	id, err := checkIdentity(dir, identityOf(config))
	if err != nil {
		return nil, id, errors.Join(fmt.Errorf("data directory %q: %w", dir, err), lock.Close())
	}
	return lock, id, nil
}

func lockDirectory(dir string) (*fileutil.LockedFile, error) {
	lock, err := fileutil.TryLockFile(filepath.Join(dir, lockFile), os.O_CREATE|os.O_WRONLY, 0o600)
	if errors.Is(err, fileutil.ErrLocked) {
		return nil, fmt.Errorf("data directory %q is locked: another chubbyd is using it", dir)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot lock the data directory: %w", err)
	}
	return lock, nil
}

// refuseForeign comes before anything is created, so a mistyped directory is left as it was.
func refuseForeign(dir string) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return fmt.Errorf("cannot read the data directory: %w", err)
	}
	var foreign string
	for _, entry := range entries {
		switch name := entry.Name(); name {
		case identityFile:
			return nil
		case lockFile, identityFile + ".new", "lost+found":
		default:
			foreign = name
		}
	}
	if foreign != "" {
		return fmt.Errorf("data directory %q is not Chubby's: it holds %q but no %s; give a new or empty directory", dir, foreign, identityFile)
	}
	return nil
}

func readIdentity(dir string) (id identity, err error) {
	data, err := os.ReadFile(filepath.Join(dir, identityFile)) //nolint:gosec // The operator names the directory.
	if err != nil {
		return id, err
	}
	// The format is read alone, since a newer one may have changed the rest.
	var version struct{ Format int }
	if err := json.Unmarshal(data, &version); err == nil && version.Format > Format {
		return id, newerFormat(version.Format)
	}
	if err := json.Unmarshal(data, &id); err != nil || id.Format < 1 {
		return id, fmt.Errorf("%s is damaged", identityFile)
	}
	return id, nil
}

// checkIdentity returns the identity that the directory has from now on.
func checkIdentity(dir string, want identity) (identity, error) {
	have, err := readIdentity(dir)
	unused := !have.Started && !hasLog(dir)
	switch {
	case errors.Is(err, fs.ErrNotExist), err == nil && unused && have.Backup == "":
		return want, writeIdentity(dir, want)
	case err != nil:
	case have.Cell != want.Cell:
		err = fmt.Errorf("it belongs to cell %q, not %q", have.Cell, want.Cell)
	case have.Replica != want.Replica:
		err = fmt.Errorf("it belongs to replica %q, not %q", have.Replica, want.Replica)
	case have.alone() && want.alone(): // A lone replica may move.
	case unused && !maps.Equal(have.Members, want.Members):
		err = fmt.Errorf("it was restored for the members %s", memberList(have.Members, ""))
	case unused:
		want.Backup = have.Backup
		return want, writeIdentity(dir, want)
	case have.PeerTLS != want.PeerTLS:
		// etcd would go on dialling the others as it first did.
		err = fmt.Errorf("its cell was founded %s TLS between replicas, which only a restore can change", map[bool]string{true: "with", false: "without"}[have.PeerTLS])
	case have.alone():
		// etcd would ignore the new list, and new replicas would found a second cell.
		err = fmt.Errorf("its cell was founded with the members %s, which a restart cannot change; use 'chubbyctl member add'", memberList(have.Members, ""))
	case have.Members[have.Replica] != want.Members[want.Replica]:
		err = fmt.Errorf("the other replicas know it at %s, which a restart cannot change; use 'chubbyctl member replace'", have.Members[have.Replica])
	}
	if err != nil {
		return have, err
	}
	return have, checkFiles(dir, have.Started)
}

func updateIdentity(dir string, change func(*identity)) error {
	id, err := readIdentity(dir)
	if err != nil {
		return err
	}
	change(&id)
	return writeIdentity(dir, id)
}

// errNewerFormat is fatal to a replica, wherever it meets it.
var errNewerFormat = errors.New("upgrade chubbyd")

func newerFormat(format int) error {
	return fmt.Errorf("the data has format %d and this version knows only %d: %w", format, Format, errNewerFormat)
}

func memberList(members map[string]string, scheme string) string {
	var list string
	for _, name := range slices.Sorted(maps.Keys(members)) {
		if list != "" {
			list += ","
		}
		list += name + "=" + scheme + members[name]
	}
	return list
}

func writeIdentity(dir string, id identity) error {
	data, err := json.MarshalIndent(id, "", "  ")
	if err != nil {
		return err
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	file, err := root.OpenFile(identityFile+".new", os.O_CREATE|os.O_TRUNC|os.O_WRONLY, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(append(data, '\n'))
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := root.Rename(identityFile+".new", identityFile); err != nil {
		return err
	}
	parent, err := fileutil.OpenDir(dir)
	if err != nil {
		return err
	}
	return errors.Join(fileutil.Fsync(parent), parent.Close())
}
