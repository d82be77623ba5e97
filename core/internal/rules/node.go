package rules

import (
	"cmp"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"
	"github.com/google/btree"
	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/internal/timers"
)

// nodeOverhead is what a node counts against the cell's quota beside its path and contents.
const nodeOverhead = 256

var builtIn = []string{api.Root, api.ACLDir, api.KVDir, api.NamesDir, api.ZonesDir}

type node struct {
	path string
	// state is replaced and never changed, so answers and history share it.
	state    *chubbyv1.Change
	parent   *node
	children *btree.BTreeG[*node]
	// opens counts the handles on this instance.
	opens int
	// removedAt is the version at which a child was last deleted, and childrenAt
	// that at which one last changed in any way.
	removedAt, childrenAt uint64
	expiry                *timers.Timer
	usage                 usage
	// standIn means that another partition holds the directory, and void that its state is not known here.
	standIn, void bool
}

func (n *node) stat() *chubbyv1.Stat { return n.state.GetStat() }

func (n *node) empty() bool { return n.children == nil || n.children.Len() == 0 }

// eachChild visits, in order, the children whose names are not before from.
func (n *node) eachChild(from string, visit func(*node) bool) {
	if n.children != nil {
		n.children.AscendGreaterOrEqual(&node{path: n.path + "/" + from}, visit)
	}
}

func parentOf(path string) string { return path[:strings.LastIndexByte(path, '/')] }

func nameOf(path string) string { return path[strings.LastIndexByte(path, '/')+1:] }

func cost(path string, contents []byte) int64 { return int64(len(path) + len(contents) + nodeOverhead) }

// canonical checks a caller's path and returns it under /ls/local.
func (m *Master) canonical(path string) (string, error) {
	switch cell, rest, err := api.SplitPath(path); {
	case err != nil:
		return "", err
	case cell == api.LocalCell:
		return path, nil
	case cell == m.config.Cell:
		return api.Root + rest, nil
	default:
		return "", api.Errorf(api.ErrInvalid, "path %.100q is in cell %q, and this is cell %q", path, cell, m.config.Cell)
	}
}

func notFound(path string) *api.Error { return api.Errorf(api.ErrNotFound, "%q does not exist", path) }

func exists(path string) error { return api.Errorf(api.ErrExists, "%q already exists", path) }

func notEmpty(path string) error {
	return api.Errorf(api.ErrNotEmpty, "directory %q is not empty", path)
}

func (n *node) mustBeFile() error {
	if n.stat().GetDirectory() {
		return api.Errorf(api.ErrWrongType, "%q is a directory, not a file", n.path)
	}
	return nil
}

func (n *node) mustBeDirectory() error {
	if !n.stat().GetDirectory() {
		return api.Errorf(api.ErrWrongType, "%q is a file, not a directory", n.path)
	}
	return nil
}

// checkCreate checks a new node, except against the quotas of its ancestors and the cell.
func (m *Master) checkCreate(path string, directory bool, contents []byte) error {
	parent := m.at(parentOf(path))
	if parent == nil {
		return api.Errorf(api.ErrNotFound, "directory %q does not exist", parentOf(path))
	}
	if directory && isACL(path) {
		return api.Errorf(api.ErrInvalid, "%q holds only files, one for each ACL", api.ACLDir)
	}
	return cmp.Or(parent.mustBeDirectory(), checkACLFile(path, contents), m.admitUsage(path, usage{}, usage{bytes: int64(len(contents))}))
}

func (n *node) checkRemove() error {
	if slices.Contains(builtIn, n.path) {
		return api.Errorf(api.ErrInvalid, "%q is built in and cannot be deleted", n.path)
	}
	if !n.empty() {
		return notEmpty(n.path)
	}
	return nil
}

// admitWrite checks new contents for an existing node.
func (m *Master) admitWrite(n *node, contents []byte) error {
	if err := cmp.Or(n.mustBeFile(), api.CheckContents(contents)); err != nil {
		return err
	}
	growth := usage{bytes: int64(len(contents) - len(n.state.GetContents()))}
	return cmp.Or(checkACLFile(n.path, contents), m.admitSubtree(n, growth), m.admitSpace(growth.bytes))
}

// admitSpace checks a write that changes the stored bytes by growth. Deletions,
// sessions and locks are never refused for space, so a full cell can be emptied.
func (m *Master) admitSpace(growth int64) error {
	if m.diskFull != "" {
		return api.Errorf(api.ErrNoSpace, "%s; writes are refused until space is freed", m.diskFull)
	}
	if growth > 0 && m.bytes+growth > m.config.QuotaBytes {
		return api.Errorf(api.ErrNoSpace, "the cell's storage quota is full: %d of %d bytes are used; delete files or raise the quota",
			m.bytes, m.config.QuotaBytes)
	}
	return m.admitBacklog()
}

// attach puts a node in the tree, and counts it.
func (m *Master) attach(path string) *node {
	n := &node{path: path, parent: m.directoryFor(parentOf(path))}
	m.link(n)
	m.bytes += cost(path, nil)
	n.parent.charge(usage{nodes: 1})
	return n
}

func (m *Master) link(n *node) {
	m.nodes[n.path] = n
	if parent := n.parent; parent != nil {
		if parent.children == nil {
			parent.children = btree.NewG(16, func(a, b *node) bool { return a.path < b.path })
		}
		parent.children.ReplaceOrInsert(n)
	}
}

// creation returns the first state of a node, for apply.
func (m *Master) creation(path string, directory bool) (*node, *chubbyv1.Change) {
	n := m.attach(path)
	stat := &chubbyv1.Stat{Instance: m.version + 1, Directory: directory}
	if n.parent != nil {
		stat.Acl = n.parent.stat().GetAcl()
	}
	return n, &chubbyv1.Change{Path: path, Stat: stat, Created: true}
}

// draft returns the node's next state, so far unchanged, for apply.
func (n *node) draft() *chubbyv1.Change {
	stat := proto.CloneOf(n.stat())
	stat.Acl = n.stat().GetAcl()
	return &chubbyv1.Change{Path: n.path, Stat: stat, Contents: n.state.GetContents()}
}

// write puts contents in a draft. They belong to the writer's hold if it has
// one, and otherwise to the oldest.
func (m *Master) write(next *chubbyv1.Change, contents []byte, writer *handle) {
	next.Contents, next.Written = contents, true
	m.raise(&next.Stat.ContentGeneration)
	next.Stat.Size, next.Stat.Checksum = uint32(len(contents)), xxhash.Sum64(contents)
	holders := m.holdersOf(next)
	if len(holders) > 0 && !slices.Contains(holders, writer) {
		writer = holders[0]
	}
	for _, h := range holders {
		if h.GetHold().GetOwnsContents() != (h == writer) {
			h.Hold.OwnsContents = h == writer
			m.saveHandle(h)
		}
	}
}

// apply makes next the node's state. The running task has been cleared for it.
func (m *Master) apply(n *node, next *chubbyv1.Change) *chubbyv1.Stat {
	m.version++
	stat := next.GetStat()
	stat.Version = m.version
	stat.LockMode, stat.Holders, stat.ContentsHeld = chubbyv1.LockMode_LOCK_MODE_UNSPECIFIED, 0, isCopy(stat) && stat.GetContentsHeld()
	for _, h := range m.holdersOf(next) {
		stat.LockMode = h.GetHold().GetMode()
		stat.Holders++
		stat.ContentsHeld = stat.GetContentsHeld() || h.GetHold().GetOwnsContents()
	}
	old := n.state
	var oldList members
	if isACL(n.path) {
		oldList = m.lists[nameOf(n.path)]
	}
	m.setState(n, next)
	m.record(&record.Record{Key: nodePrefix + n.path, Value: marshal(next), Deleted: next.GetDeleted()})
	m.announce(next)
	m.review(next, old.GetStat().GetAcl().GetRead(), oldList)
	m.auditChange(n, old, next)
	m.tellNeighbours(next)
	return stat
}

func (m *Master) setState(n *node, next *chubbyv1.Change) {
	growth := int64(len(next.GetContents()) - len(n.state.GetContents()))
	m.bytes += growth
	n.charge(usage{bytes: growth})
	m.notePolicy(n.state, next)
	m.noteStored(n.state, next)
	n.state = next
	if n.parent != nil {
		n.parent.childrenAt = max(n.parent.childrenAt, n.stat().GetVersion())
	}
	m.armExpiry(n)
}

func (m *Master) tryRemove(n *node) bool {
	if !m.clearToReplace(n.path) {
		return false
	}
	m.remove(n)
	return true
}

// remove deletes a node. Its holders keep the lock on the path until they let
// go, because they may not know yet; but their sequencers are invalid from now.
func (m *Master) remove(n *node) *chubbyv1.Stat {
	for _, h := range m.opened[n.path] {
		if h.node == n {
			h.node = nil
		}
	}
	last := n.draft()
	last.Contents, last.Deleted = nil, true
	stat := m.apply(n, last)
	delete(m.nodes, n.path)
	m.bytes -= cost(n.path, nil)
	if n.removedAt != 0 {
		m.erase(removalPrefix + n.path)
	}
	parent := n.parent
	parent.children.Delete(n)
	parent.charge(usage{nodes: -1})
	lasting := parent
	for lasting.passing() {
		lasting = lasting.parent
	}
	lasting.removedAt = m.version
	m.save(removalPrefix+lasting.path, &record.Removal{Version: m.version})
	if l := m.locks[n.path]; l != nil {
		for len(l.waiters) > 0 {
			m.stopWaiting(l.waiters[0], errNodeDeleted)
		}
	}
	m.prune(parent)
	return stat
}

// abandoned reports whether an ephemeral node is due to go, if closing more handles are closed.
func (n *node) abandoned(closing int) bool {
	return n.stat().GetEphemeral() && n.opens == closing && n.empty() && !n.state.GetDeleted() && !isCopy(n.stat()) && !n.standIn
}

func (m *Master) reap(n *node) {
	if n.abandoned(0) {
		m.spawn(func() bool {
			if !n.abandoned(0) {
				return true
			}
			empty, known := m.emptied(n)
			return known && (!empty || m.tryRemove(n))
		})
	}
}
