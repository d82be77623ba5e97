// Package index holds every name in memory, in the form in which it is sent. It
// does no I/O and no locking.
package index

import (
	"cmp"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/client/naming"
)

// framing is at least what a record costs in a message beside its own bytes.
const framing = 4

// Index maps canonical names to records. A record is never changed once it is
// in the index, so it may be sent while the index moves on.
type Index struct {
	entries map[string]*entry
}

// entry is one name.
type entry struct {
	name string
	// nodes are the directories and published files with this name, in order of path.
	nodes []node
	// size is the bytes of the name's own records, and below those of its children's.
	size, below int
	// children are the entries one label down that have records.
	children batches
}

type node struct {
	path string
	// record is nil for a directory.
	record *chubbyv1.NameRecord
}

// New returns an empty index.
func New() *Index { return &Index{entries: map[string]*entry{}} }

// Parent returns a name without its first label.
func Parent(name string) string {
	_, parent, _ := strings.Cut(name, ".")
	return parent
}

// Apply takes in one change. It returns the name that it has altered, if any,
// and the fault for which the node is skipped, if any.
func (x *Index) Apply(change client.Change) (altered string, fault error) {
	if change.Path == api.NamesDir {
		return "", nil
	}
	name, fault := naming.Name(change.Path)
	if fault != nil {
		return "", fault
	}
	n, present := node{path: change.Path}, !change.Deleted
	if present && !change.Stat.Directory {
		var instance naming.Instance
		instance, fault = naming.Parse(change.Contents)
		present = fault == nil && instance.Published(change.Stat)
		n.record = record(name, instance)
	}
	if x.set(name, n, present) {
		altered = name
	}
	return altered, fault
}

func record(name string, i naming.Instance) *chubbyv1.NameRecord {
	return &chubbyv1.NameRecord{
		Name:        name,
		Host:        strings.Clone(i.Host), // Or it would keep the whole file in memory.
		Port:        uint32(i.Port),
		Priority:    uint32(i.Priority),
		Weight:      uint32(i.Weight),
		Meta:        i.Meta,
		WhileLocked: i.WhileLocked,
	}
}

// set adds, replaces or removes a node, and reports whether that made a difference.
func (x *Index) set(name string, n node, present bool) bool {
	e := x.entry(name)
	defer x.prune(e)
	i, found := slices.BinarySearchFunc(e.nodes, n.path, func(n node, path string) int { return cmp.Compare(n.path, path) })
	if found == present && (!found || proto.Equal(e.nodes[i].record, n.record)) {
		return false
	}
	before := e.size
	if found {
		e.size -= e.nodes[i].size()
		e.nodes = slices.Delete(e.nodes, i, i+1)
	}
	if present {
		e.size += n.size()
		e.nodes = slices.Insert(e.nodes, i, n)
	}
	parent := x.entry(Parent(name))
	defer x.prune(parent)
	parent.below += e.size - before
	switch {
	case before == 0 && e.size > 0:
		parent.children = parent.children.with(e)
	case before > 0 && e.size == 0:
		parent.children = parent.children.without(e)
	}
	return true
}

func (n node) size() int {
	if n.record == nil {
		return 0
	}
	return proto.Size(n.record) + framing
}

func (x *Index) entry(name string) *entry {
	e := x.entries[name]
	if e == nil {
		e = &entry{name: name}
		x.entries[name] = e
	}
	return e
}

func (x *Index) prune(e *entry) {
	if len(e.nodes) == 0 && len(e.children) == 0 {
		delete(x.entries, e.name)
	}
}

// Exists reports whether a name has a directory or a published file.
func (x *Index) Exists(name string) bool {
	e := x.entries[name]
	return e != nil && len(e.nodes) > 0
}

// IsDirectory reports whether a name has a directory.
func (x *Index) IsDirectory(name string) bool {
	e := x.entries[name]
	return e != nil && e.isDirectory()
}

func (e *entry) isDirectory() bool {
	return slices.ContainsFunc(e.nodes, func(n node) bool { return n.record == nil })
}

// Own returns the records of the files with exactly this name.
func (x *Index) Own(name string) []*chubbyv1.NameRecord {
	if e := x.entries[name]; e != nil {
		return e.appendOwn(nil)
	}
	return nil
}

func (e *entry) appendOwn(records []*chubbyv1.NameRecord) []*chubbyv1.NameRecord {
	for _, n := range e.nodes {
		if n.record != nil {
			records = append(records, n.record)
		}
	}
	return records
}

// Records returns all that a name stands for, in order of name.
func (x *Index) Records(name string) []*chubbyv1.NameRecord {
	e := x.entries[name]
	if e == nil {
		return nil
	}
	var records []*chubbyv1.NameRecord
	for _, batch := range e.children {
		for _, child := range batch {
			records = child.appendOwn(records)
		}
	}
	at, _ := slices.BinarySearchFunc(records, name, func(r *chubbyv1.NameRecord, name string) int { return cmp.Compare(r.GetName(), name) })
	if at == len(records) {
		return e.appendOwn(records)
	}
	return slices.Insert(records, at, e.appendOwn(nil)...)
}
