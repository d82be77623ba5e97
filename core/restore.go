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
	"github.com/chubby/chubby/internal/partition"
)

// Restore prepares the empty DataDir of a replica that will found a cell from a
// backup, with the other Members. It uses no more of config than that, Name, the
// partitions and CellName, for which empty means the backup's. If it fails it leaves nothing behind.
func Restore(config Config, backup io.Reader) (restored backupfile.Summary, err error) {
	members, err := config.checkMembers()
	if err := cmp.Or(err, config.checkPartitions()); err != nil {
		return restored, err
	}
	err = store.Prepare(config.forStore(members), backup, func(file string, summary backupfile.Summary) (string, error) {
		restored = summary
		// A rehearsal, so that whatever would stop the first master stops this instead.
		values := map[string][]byte{}
		if _, err := revive(file, config.place(), summary.Header, func(r *record.Record) error {
			values[r.GetKey()] = r.GetValue()
			return nil
		}); err != nil {
			return "", err
		}
		if _, err := load(config.place(), values); err != nil {
			return "", err
		}
		cell := cmp.Or(config.CellName, summary.Cell)
		return config.place().Label(cell), api.CheckCellName(cell)
	})
	return restored, err
}

// seed passes the records of the cell that is founded from a backup to add.
func (r *Replica) seed(file string, add func(*record.Record) error) error {
	summary, err := backupfile.ReadFile(file, nil)
	if err != nil {
		return fmt.Errorf("the backup that this replica was restored from: %w", err)
	}
	notBefore, err := revive(file, r.config.place(), summary.Header, add)
	time.Sleep(min(time.Until(notBefore), time.Second)) // A microsecond a node at most, which has as a rule gone by.
	return err
}

func revive(file string, place partition.Place, header backupfile.Header, add func(*record.Record) error) (notBefore time.Time, err error) {
	revival, err := rules.Revive(rand.Text()[:8], place, header.Version, header.Taken, time.Now())
	if err != nil {
		return notBefore, err
	}
	if _, err := backupfile.ReadFile(file, func(key string, value []byte) error { return revival.Record(key, value, add) }); err != nil {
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
func load(place partition.Place, values map[string][]byte) (*rules.Master, error) {
	return rules.New(rules.Config{Place: place, Random: rand.Reader}, time.Now().UnixMilli(), values, nil)
}
