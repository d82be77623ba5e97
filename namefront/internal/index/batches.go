package index

import (
	"cmp"
	"slices"
	"sort"
)

// A batch has from minBatch to maxBatch entries, unless it is a directory's only one.
const (
	minBatch = 50
	maxBatch = 150
)

// batches holds a directory's instances in order of name. Cutting them into
// fixed runs, and not a window around each name, lets a client fetch them all
// in one call a batch whatever the order in which it asks. It also keeps the
// cost of a change to that of one run.
type batches [][]*entry

// find returns where name is, or would be inserted. There must be a batch.
func (b batches) find(name string) (batch, at int) {
	batch = sort.Search(len(b)-1, func(i int) bool { return b[i+1][0].name > name })
	at, _ = slices.BinarySearchFunc(b[batch], name, func(e *entry, name string) int { return cmp.Compare(e.name, name) })
	return batch, at
}

func (b batches) with(e *entry) batches {
	if len(b) == 0 {
		return batches{{e}}
	}
	i, at := b.find(e.name)
	b[i] = slices.Insert(b[i], at, e)
	return b.split(i)
}

func (b batches) without(e *entry) batches {
	i, at := b.find(e.name)
	b[i] = slices.Delete(b[i], at, at+1)
	switch {
	case len(b) == 1 && len(b[0]) == 0:
		return nil
	case len(b) == 1 || len(b[i]) >= minBatch:
		return b
	}
	i = min(i, len(b)-2)
	b[i] = append(b[i], b[i+1]...)
	return slices.Delete(b, i+1, i+2).split(i)
}

// split cuts batch i if it is too long. The first part gets a hundred where it
// can, because a snapshot arrives in order and so never adds to that part again.
func (b batches) split(i int) batches {
	whole := b[i]
	if len(whole) <= maxBatch {
		return b
	}
	const cut = maxBatch - minBatch
	b[i] = slices.Clone(whole[:cut])
	return slices.Insert(b, i+1, slices.Clone(whole[cut:]))
}
