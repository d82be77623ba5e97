package rules

import (
	"strings"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

const (
	smallFile  = 1 << 10
	mediumFile = 10 << 10
	// A count of more than quickCount things holds the master up, so it is reused for recountAfter.
	quickCount   = 50_000
	recountAfter = 30 * time.Second
)

// storedCounts are kept in step with the nodes, so that asking costs nothing.
type storedCounts struct {
	directories, ephemeralDirectories, files, ephemeralFiles int
	small, medium, large, naming, acls, keys                 int
}

// noteStored counts a node's change from old, which may be nil, to next.
func (m *Master) noteStored(old, next *chubbyv1.Change) {
	m.stored.add(old, -1)
	m.stored.add(next, 1)
}

func (s *storedCounts) add(state *chubbyv1.Change, n int) {
	if state == nil || state.GetDeleted() {
		return
	}
	ephemeral := 0
	if state.GetStat().GetEphemeral() {
		ephemeral = n
	}
	if state.GetStat().GetDirectory() {
		s.directories, s.ephemeralDirectories = s.directories+n, s.ephemeralDirectories+ephemeral
		return
	}
	s.files, s.ephemeralFiles = s.files+n, s.ephemeralFiles+ephemeral
	switch size := len(state.GetContents()); {
	case size <= smallFile:
		s.small += n
	case size <= mediumFile:
		s.medium += n
	default:
		s.large += n
	}
	switch path := state.GetPath(); {
	case isNaming(path):
		s.naming += n
	case within(path, api.ACLDir):
		s.acls += n
	case within(path, api.KVDir):
		s.keys += n
	}
}

func isNaming(path string) bool { return within(path, api.NamesDir) || within(path, api.ZonesDir) }

func (m *Master) describe() *chubbyv1.DescribeResponse {
	s := m.stored
	description := &chubbyv1.DescribeResponse{
		MastershipMs: m.now.Mono.Milliseconds(),
		Stored: &chubbyv1.Stored{
			Directories: uint64(s.directories), EphemeralDirectories: uint64(s.ephemeralDirectories),
			Files: uint64(s.files), EphemeralFiles: uint64(s.ephemeralFiles),
			SmallFiles: uint64(s.small), MediumFiles: uint64(s.medium), LargeFiles: uint64(s.large),
			NamingFiles: uint64(s.naming), AclFiles: uint64(s.acls), KvFiles: uint64(s.keys),
		},
		InUse: m.countInUse(),
		Calls: m.rates(&m.callMix, tenMinutes),
	}
	m.listServers(description)
	return description
}

func (m *Master) countInUse() *chubbyv1.InUse {
	if m.now.Mono < m.inUseUntil {
		return m.inUse
	}
	count := &chubbyv1.InUse{OpenNodes: uint64(len(m.opened))}
	for path := range m.opened {
		if isNaming(path) {
			count.OpenNamingNodes++
		}
	}
	for key, cachers := range m.leases.Cachers() {
		// These stand for the rights behind other entries, and nobody has asked for them.
		if strings.HasPrefix(key.Path, api.ACLDir+"/") {
			continue
		}
		count.CacheEntries += uint64(cachers)
		switch {
		case key.Listing:
		case m.nodes[key.Path] != nil:
			count.CachedNodes++
		default:
			count.CachedAbsences++
		}
	}
	for _, l := range m.locks {
		if l.heldAgainst(shared) {
			count.ExclusiveLocks++
		} else if len(l.holders) > 0 {
			count.SharedLocks++
		}
	}
	if len(m.opened)+m.leases.Keys()+len(m.locks) > quickCount {
		m.inUse, m.inUseUntil = count, m.now.Mono+recountAfter
	}
	return count
}

// Totals count what has happened under this master.
type Totals struct {
	Renewals uint64
	// Expired counts the sessions whose lease ran out.
	Expired uint64
}

// Figures are the master's metrics.
type Figures struct {
	*chubbyv1.StatusResponse
	Totals
	// Waiters wait for a lock, and Parked calls for caches.
	Waiters, Parked, Followers, CachedKeys, UncommittedBytes int
	// Servers counts, by role, the proxies and converters that are ready.
	Servers map[string]int
}

// Figures costs about as much as a call of Status.
func (m *Master) Figures(now Now) Figures {
	m.enter(now)
	f := Figures{
		StatusResponse: m.status(), Totals: m.totals, Servers: map[string]int{},
		Parked: m.parked, Followers: m.follows.count, CachedKeys: m.leases.Keys(), UncommittedBytes: m.uncommitted,
	}
	for _, a := range m.quotas.accounts {
		f.Waiters += int(a.waiters)
	}
	for _, a := range m.servers {
		if a.well(m.now.Mono) {
			f.Servers[a.server.GetRole()]++
		}
	}
	return f
}
