package rules

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/internal/lease"
)

// New returns the master of a cell whose stored records have the given values,
// of which recent are the latest written, in order. With none it founds the cell.
func New(config Config, unixMs int64, values map[string][]byte, recent []*record.Record) (*Master, error) {
	m := &Master{
		config:   config,
		now:      Now{UnixMs: unixMs},
		nodes:    make(map[string]*node, len(values)),
		sessions: map[string]*session{},
		handles:  map[string]*handle{},
		opened:   map[string][]*handle{},
		locks:    map[string]*lock{},
		policy:   policy{lists: map[string]members{}, users: map[string]*user{}, tokens: map[tokenHash]*user{}},
		quotas:   quotas{limits: map[string]*chubbyv1.Amounts{}, accounts: map[string]*account{}},
		follows:  follows{byPath: map[string][]*Follower{}},

		neighbours: newNeighbours(),
	}
	m.leases = lease.NewTable(&m.timers)
	for _, path := range builtIn {
		m.directoryFor(path) // A stand-in, if the root is another partition's.
	}
	defer m.borrowAll()
	if len(values) == 0 {
		m.found()
		return m, nil
	}
	if err := m.restore(values); err != nil {
		return nil, err
	}
	for _, r := range recent {
		if strings.HasPrefix(r.GetKey(), nodePrefix) || strings.HasPrefix(r.GetKey(), copyPrefix) {
			change := &chubbyv1.Change{}
			if err := proto.Unmarshal(r.GetValue(), change); err != nil {
				return nil, fmt.Errorf("the stored change to %q is damaged: %w", r.GetKey(), err)
			}
			m.history.Add(change)
		}
	}
	m.history.Published = m.version
	m.resume()
	return m, nil
}

func (m *Master) found() {
	m.id = m.secret()[:8]
	report := m.config.Audit
	m.config.Audit = nil // Every cell starts alike, and nobody has acted.
	defer func() { m.config.Audit = report }()
	open := api.Everyone
	if m.config.Secure {
		open = api.Admins
	}
	ofACLs := &chubbyv1.ACL{Read: open, Write: api.Admins, Change: api.Admins}
	for _, path := range builtIn {
		if !m.config.Place.Holds(path) {
			continue
		}
		n, first := m.creation(path, true)
		switch {
		case path == api.Root:
			first.Stat.Acl = &chubbyv1.ACL{Read: open, Write: open, Change: open}
		case path == api.ACLDir:
			first.Stat.Acl = ofACLs
		case m.config.Secure && (path == api.NamesDir || path == api.ZonesDir): // So that converters can publish them.
			first.Stat.Acl = &chubbyv1.ACL{Read: api.Proxies, Write: api.Admins, Change: api.Admins}
		}
		m.apply(n, first)
	}
	proxies := api.Admin + "\n"
	if m.config.Secure {
		proxies += api.Converter + "\n"
	}
	for _, file := range [][2]string{{api.Admins, api.Admin + "\n"}, {api.Proxies, proxies}} {
		if !m.config.Place.HoldsPolicy() {
			m.copyACL(&chubbyv1.Change{Path: aclPath(file[0]), Contents: []byte(file[1]), Written: true})
			continue
		}
		n, first := m.creation(aclPath(file[0]), false)
		first.Stat.Acl = ofACLs
		m.write(first, []byte(file[1]), nil)
		m.apply(n, first)
	}
	m.endStep()
}

// restore reads each kind of record after those that it refers to.
func (m *Master) restore(values map[string][]byte) error {
	byKind := map[string][]string{}
	for key := range values {
		kind := key[:min(1, len(key))]
		byKind[kind] = append(byKind[kind], key)
	}
	for _, kind := range []struct {
		prefix  string
		restore func(name string, value []byte) error
	}{
		{cellKey, decoded(m.restoreCell)},
		{floorKey, decoded(m.restoreFloor)},
		{nodePrefix, decoded(m.restoreNode)},
		{copyPrefix, decoded(m.restoreCopy)},
		{stampKey, decoded(m.restoreStamp)},
		{removalPrefix, decoded(m.restoreRemoval)},
		{userPrefix, decoded(m.restoreUser)},
		{quotaPrefix, decoded(m.restoreQuota)},
		{sessionPrefix, decoded(m.restoreSession)},
		{resultPrefix, decoded(m.restoreResult)},
		{receiptPrefix, decoded(m.restoreReceipt)},
		{handlePrefix, decoded(m.restoreHandle)},
		{delayPrefix, decoded(m.restoreDelay)},
	} {
		slices.Sort(byKind[kind.prefix]) // Parents come before children.
		for _, key := range byKind[kind.prefix] {
			if err := kind.restore(key[1:], values[key]); err != nil {
				return fmt.Errorf("a stored record of kind %q is damaged: %w", kind.prefix, err)
			}
		}
		delete(byKind, kind.prefix)
	}
	if len(byKind) > 0 {
		return fmt.Errorf("stored records of the kinds %q are unknown to this version", slices.Sorted(maps.Keys(byKind)))
	}
	return nil
}

func decoded[T any, P interface {
	*T
	proto.Message
}](restore func(string, P) error,
) func(string, []byte) error {
	return func(name string, value []byte) error {
		message := P(new(T))
		if err := proto.Unmarshal(value, message); err != nil {
			return err
		}
		return restore(name, message)
	}
}

func (m *Master) restoreCell(_ string, cell *record.Cell) error {
	m.id, m.version, m.clockStart = cell.GetId(), cell.GetVersion(), cell.GetClockMs()
	if cell.GetFollowed() {
		m.follows.quietUntil = timelyWait
	}
	return nil
}

func (m *Master) restoreNode(_ string, state *chubbyv1.Change) error {
	path := state.GetPath()
	if !strings.HasPrefix(path, api.Root) || path != api.Root && m.directoryFor(parentOf(path)) == nil {
		return fmt.Errorf("node %q has no parent", path)
	}
	if !m.config.Place.Holds(path) {
		return fmt.Errorf("node %q belongs to another partition", path)
	}
	n := m.attach(path)
	if n.parent != nil && proto.Equal(state.GetStat().GetAcl(), n.parent.stat().GetAcl()) {
		state.Stat.Acl = n.parent.stat().GetAcl() // Shared, to save memory.
	}
	m.setState(n, state)
	return nil
}

func (m *Master) restoreRemoval(path string, removal *record.Removal) error {
	n := m.nodes[path]
	if n == nil {
		return notFound(path)
	}
	n.removedAt = removal.GetVersion()
	n.childrenAt = max(n.childrenAt, n.removedAt)
	return nil
}

func (m *Master) restoreSession(id string, stored *record.Session) error {
	m.addSession(id, stored)
	return nil
}

func (m *Master) restoreResult(name string, result *record.Result) error {
	id, number, _ := strings.Cut(name, "/")
	slot, err := strconv.ParseUint(number, 10, 32)
	s := m.sessions[id]
	if err != nil || s == nil {
		return errors.New("a result has no session")
	}
	c := s.restoreCall(uint32(slot), result.GetNumber())
	c.finished = true
	proto.Merge(&c.result, result)
	s.noteResult(uint32(slot), result)
	return nil
}

func (s *session) restoreCall(slot uint32, number uint64) *Call {
	c := &Call{session: s, header: &chubbyv1.Call{Slot: slot, Number: number}}
	s.slots[slot] = c
	return c
}

func (m *Master) restoreHandle(id string, stored *record.Handle) error {
	h := m.addHandle(id, stored)
	if h.session == nil || h.node == nil {
		h.Wait = nil
	}
	if h.GetHold() != nil {
		l := m.lockAt(h.GetPath())
		l.holders = append(l.holders, h)
	}
	if wait := h.GetWait(); wait != nil {
		m.tickets = max(m.tickets, wait.GetTicket())
		m.enqueue(m.lockAt(h.GetPath()), h, h.session.restoreCall(wait.GetSlot(), wait.GetNumber()))
	}
	return nil
}

func (m *Master) restoreDelay(path string, delay *record.Delay) error {
	l := m.lockAt(path)
	l.exclusiveFrom, l.sharedFrom = millis(delay.GetExclusiveMs()), millis(delay.GetSharedMs())
	m.armDelay(l)
	return nil
}

// resume takes up what the last master left unfinished. The tasks run with the first input.
func (m *Master) resume() {
	for _, path := range slices.Sorted(maps.Keys(m.locks)) {
		l := m.locks[path]
		slices.SortFunc(l.holders, func(a, b *handle) int { return cmp.Compare(a.GetHold().GetFence(), b.GetHold().GetFence()) })
		slices.SortFunc(l.waiters, func(a, b *handle) int { return cmp.Compare(a.GetWait().GetTicket(), b.GetWait().GetTicket()) })
		m.advance(l)
	}
	var orphans, abandoned []string
	for id, h := range m.handles {
		if h.session == nil {
			orphans = append(orphans, id)
		}
	}
	for path, n := range m.nodes {
		if n.abandoned(0) {
			abandoned = append(abandoned, path)
		}
	}
	slices.Sort(orphans)
	slices.Sort(abandoned)
	for _, id := range orphans {
		m.closeHandle(m.handles[id], true, func() {})
	}
	for _, path := range abandoned {
		m.reap(m.nodes[path])
	}
}
