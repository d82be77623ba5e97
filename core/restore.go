package core

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"io"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/core/store"
	"github.com/chubby/chubby/internal/backupfile"
)

// Restore prepares the empty DataDir of a replica that will found a cell from a
// backup, with the other Members. It uses no more of config than that, Name and
// CellName, for which empty means the backup's. If it fails it leaves nothing behind.
func Restore(config Config, backup io.Reader) (restored backupfile.Summary, err error) {
	members, err := config.checkMembers()
	if err != nil {
		return restored, err
	}
	err = store.Prepare(config.forStore(members), backup, func(file string, summary backupfile.Summary) (string, error) {
		restored = summary
		// A rehearsal, so that whatever would stop the first master stops this instead.
		values := map[string][]byte{}
		if _, err := revive(file, summary.Header, func(r *record.Record) error {
			values[r.GetKey()] = r.GetValue()
			return nil
		}); err != nil {
			return "", err
		}
		if _, err := load(values); err != nil {
			return "", err
		}
		cell := cmp.Or(config.CellName, summary.Cell)
		return cell, api.CheckCellName(cell)
	})
	return restored, err
}

// seed passes the records of the cell that is founded from a backup to add.
func seed(file string, add func(*record.Record) error) error {
	summary, err := backupfile.ReadFile(file, nil)
	if err != nil {
		return fmt.Errorf("the backup that this replica was restored from: %w", err)
	}
	notBefore, err := revive(file, summary.Header, add)
	time.Sleep(min(time.Until(notBefore), time.Second)) // A microsecond a node at most, which has as a rule gone by.
	return err
}

func revive(file string, header backupfile.Header, add func(*record.Record) error) (notBefore time.Time, err error) {
	revival, err := rules.Revive(rand.Text()[:8], header.Version, header.Taken, time.Now())
	if err != nil {
		return notBefore, err
	}
	if _, err := backupfile.ReadFile(file, func(key string, value []byte) error {
		r, err := revival.Record(key, value)
		if err != nil {
			return err
		}
		return add(r)
	}); err != nil {
		return notBefore, err
	}
	last, notBefore := revival.Finish()
	for _, r := range last {
		if err := add(r); err != nil {
			return notBefore, err
		}
	}
	return notBefore, nil
}

// load returns a master that is only to be looked at.
func load(values map[string][]byte) (*rules.Master, error) {
	return rules.New(rules.Config{Random: rand.Reader}, time.Now().UnixMilli(), values, nil)
}

// Survivor is what tells one salvaged replica from another.
type Survivor struct {
	// Epoch outranks the number of changes, of which a deposed master may have many that were never committed.
	Epoch uint64
	// Diverged means that its data had been found to differ.
	Diverged bool
}

// Salvage writes a backup of what a stopped replica knew, for when its cell has lost its quorum for good.
func Salvage(dataDir string, to io.Writer) (Survivor, error) {
	salvaged, err := store.Salvage(dataDir)
	if err != nil {
		return Survivor{}, err
	}
	m, err := load(salvaged.Values)
	if err != nil {
		return Survivor{}, err
	}
	return Survivor{salvaged.Epoch, salvaged.Diverged}, writeBackup(to, salvaged.Cell, time.Now(), m.Snapshot())
}
