package rules

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

const (
	maxServers  = 20_000
	silentAfter = 3 * api.AnnounceEvery
	forgetAfter = time.Hour
)

type serverKey struct{ role, host, address string }

// announcement is the latest word from a proxy or a converter.
type announcement struct {
	server *chubbyv1.Server
	at     time.Duration
}

func (a announcement) silent(now time.Duration) bool { return now-a.at > silentAfter }

func (a announcement) well(now time.Duration) bool {
	return !a.silent(now) && a.server.GetTrouble() == ""
}

func (m *Master) announceServer(c *Call, r *chubbyv1.AnnounceRequest) (*chubbyv1.AnnounceResponse, error) {
	if !m.allows(api.Proxies, c.who.principal) {
		return nil, api.Errorf(api.ErrPermission, "%q may not announce a server: it is not in the ACL %q", c.who.principal, api.Proxies)
	}
	s := r.GetServer()
	longest := max(len(s.GetRole()), len(s.GetHost()), len(s.GetAddress()), len(s.GetVersion()), len(s.GetTrouble()), len(s.GetMirror().GetPath()))
	if s.GetRole() == "" || longest > api.MaxServerText {
		return nil, api.Errorf(api.ErrInvalid, "a server needs a role, and each of its texts has at most %d bytes", api.MaxServerText)
	}
	key := serverKey{s.GetRole(), s.GetHost(), s.GetAddress()}
	if r.GetLeaving() {
		delete(m.servers, key)
		return &chubbyv1.AnnounceResponse{}, nil
	}
	if _, known := m.servers[key]; !known && len(m.servers) >= maxServers {
		if m.forgetServers(silentAfter); len(m.servers) >= maxServers {
			return nil, api.Errorf(api.ErrOverLimit, "the cell lists at most %d proxies and converters", maxServers)
		}
	}
	if m.servers == nil {
		m.servers = map[serverKey]announcement{}
	}
	m.servers[key] = announcement{s, m.now.Mono}
	return &chubbyv1.AnnounceResponse{}, nil
}

func (m *Master) forgetServers(age time.Duration) {
	maps.DeleteFunc(m.servers, func(_ serverKey, a announcement) bool { return m.now.Mono-a.at > age })
}

func (m *Master) listServers(into *chubbyv1.DescribeResponse) {
	m.forgetServers(forgetAfter)
	now := m.now.Mono
	var troubled, well []serverKey
	for key, a := range m.servers {
		if a.well(now) {
			well = append(well, key)
		} else {
			troubled = append(troubled, key)
		}
		if !a.silent(now) {
			into.ProxiedSessions += a.server.GetSessions()
		}
	}
	for _, keys := range [][]serverKey{troubled, well} {
		slices.SortFunc(keys, func(a, b serverKey) int {
			return cmp.Or(cmp.Compare(a.role, b.role), cmp.Compare(a.host, b.host), cmp.Compare(a.address, b.address))
		})
		for _, key := range keys[:min(len(keys), api.MaxPageSize-len(into.GetServers()))] {
			a := m.servers[key]
			into.Servers = append(into.Servers, &chubbyv1.ServerState{Server: a.server, HeardMs: (now - a.at).Milliseconds(), Silent: a.silent(now)})
		}
	}
	into.ServerCount = uint64(len(m.servers))
}
