package core

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/core/store"
	"github.com/chubby/chubby/internal/partition"
)

// Survivor is what tells one salvaged replica from another.
type Survivor struct {
	// Epoch outranks the number of changes, of which a deposed master may have many that were never committed.
	Epoch, Changes uint64
	// Diverged means that its data had been found to differ.
	Diverged bool
}

// Salvaged describes the backup that Salvage has written.
type Salvaged struct {
	// Survivors are in the order of their partitions.
	Survivors []Survivor
	// Orphans counts the nodes that were left out, since no survivor had their directory.
	Orphans int
}

// Salvage writes a backup of what stopped replicas knew, one of each partition in
// their order, for when a cell has lost a quorum for good.
func Salvage(dataDirs []string, to io.Writer) (result Salvaged, err error) {
	var whole *rules.Snapshot
	var cell string
	for index, dir := range dataDirs {
		salvaged, err := store.Salvage(dir)
		if err != nil {
			return result, err
		}
		name, place, err := partition.ParseLabel(salvaged.Cell)
		if err != nil {
			return result, err
		}
		if index == 0 {
			cell = name
		}
		if salvaged.Cell != (partition.Place{Index: index, Count: len(dataDirs)}).Label(cell) {
			return result, fmt.Errorf("data directory %q belongs to cell %q; give one directory of each partition, in their order", dir, salvaged.Cell)
		}
		m, err := load(place, salvaged.Values)
		if err != nil {
			return result, err
		}
		part := m.Snapshot()
		result.Survivors = append(result.Survivors, Survivor{salvaged.Epoch, part.Version, salvaged.Diverged})
		if index == 0 {
			whole = part
			continue
		}
		whole.Version = max(whole.Version, part.Version)
		for key, value := range part.Records {
			if err := whole.Add(key, value); err != nil {
				return result, err
			}
		}
	}
	if whole == nil {
		return result, errors.New("there is no data directory to salvage")
	}
	result.Orphans = whole.DropOrphans()
	return result, writeBackup(to, cell, time.Now(), whole)
}
