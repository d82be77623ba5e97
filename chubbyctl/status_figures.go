package main

import (
	"cmp"
	"fmt"
	"strconv"

	"github.com/chubby/chubby/api/chubbyv1"
)

// figures are the cell's proxies and converters, and the table of §4.1 in the paper.
type figures struct {
	SinceFailOverMs int64          `json:"since_fail_over_ms"`
	FailOverMs      *int64         `json:"fail_over_ms"`
	Servers         []serverStatus `json:"servers"`
	ServerCount     uint64         `json:"server_count"`
	ProxiedSessions uint64         `json:"proxied_sessions"`

	OpenNodes       uint64 `json:"open_nodes"`
	OpenNamingNodes uint64 `json:"open_naming_nodes"`
	CacheEntries    uint64 `json:"cache_entries"`
	CachedNodes     uint64 `json:"cached_nodes"`
	CachedAbsences  uint64 `json:"cached_absences"`
	ExclusiveLocks  uint64 `json:"exclusive_locks"`
	SharedLocks     uint64 `json:"shared_locks"`

	Directories          uint64 `json:"directories"`
	EphemeralDirectories uint64 `json:"ephemeral_directories"`
	Files                uint64 `json:"files"`
	EphemeralFiles       uint64 `json:"ephemeral_files"`
	SmallFiles           uint64 `json:"small_files"`
	MediumFiles          uint64 `json:"medium_files"`
	LargeFiles           uint64 `json:"large_files"`
	NamingFiles          uint64 `json:"naming_files"`
	ACLFiles             uint64 `json:"acl_files"`
	KVFiles              uint64 `json:"kv_files"`

	Calls rates `json:"calls"`
}

type serverStatus struct {
	Role    string `json:"role"`
	Host    string `json:"host"`
	Address string `json:"address"`
	Version string `json:"version"`
	// State is "ready", "not ready" or "silent".
	State    string        `json:"state"`
	Trouble  string        `json:"trouble,omitempty"`
	HeardMs  int64         `json:"heard_ms"`
	Sessions uint64        `json:"sessions,omitempty"`
	Mirror   *mirrorStatus `json:"mirror,omitempty"`
}

type rate struct {
	Name    string  `json:"name"`
	Calls   float64 `json:"calls_per_second"`
	Changes float64 `json:"changes_per_second"`
}

type rates []rate

func newRates(list []*chubbyv1.Rate) rates {
	all := rates{}
	for _, r := range list {
		all = append(all, rate{r.GetName(), r.GetCallsPerSecond(), r.GetChangesPerSecond()})
	}
	return all
}

func (all rates) total() (calls float64) {
	for _, r := range all {
		calls += r.Calls
	}
	return calls
}

func newFigures(d *chubbyv1.DescribeResponse) figures {
	use, stored := d.GetInUse(), d.GetStored()
	f := figures{
		SinceFailOverMs: d.GetMastershipMs(), Servers: []serverStatus{}, ServerCount: d.GetServerCount(), ProxiedSessions: d.GetProxiedSessions(),
		OpenNodes: use.GetOpenNodes(), OpenNamingNodes: use.GetOpenNamingNodes(),
		CacheEntries: use.GetCacheEntries(), CachedNodes: use.GetCachedNodes(), CachedAbsences: use.GetCachedAbsences(),
		ExclusiveLocks: use.GetExclusiveLocks(), SharedLocks: use.GetSharedLocks(),
		Directories: stored.GetDirectories(), EphemeralDirectories: stored.GetEphemeralDirectories(),
		Files: stored.GetFiles(), EphemeralFiles: stored.GetEphemeralFiles(),
		SmallFiles: stored.GetSmallFiles(), MediumFiles: stored.GetMediumFiles(), LargeFiles: stored.GetLargeFiles(),
		NamingFiles: stored.GetNamingFiles(), ACLFiles: stored.GetAclFiles(), KVFiles: stored.GetKvFiles(),
		Calls: newRates(d.GetCalls()),
	}
	if d.GetFailOverMs() > 0 {
		f.FailOverMs = new(d.GetFailOverMs())
	}
	for _, heard := range d.GetServers() {
		s, state := heard.GetServer(), "ready"
		if heard.GetSilent() {
			state = "silent"
		} else if s.GetTrouble() != "" {
			state = "not ready"
		}
		f.Servers = append(f.Servers, serverStatus{s.GetRole(), s.GetHost(), s.GetAddress(), s.GetVersion(), state, s.GetTrouble(), heard.GetHeardMs(), s.GetSessions(), newMirrorStatus(s.GetMirror())})
	}
	return f
}

func (f figures) serverRows() [][]string {
	if len(f.Servers) == 0 {
		return nil
	}
	rows := [][]string{{"SERVER", "HOST", "ADDRESS", "VERSION", "STATE"}}
	for _, s := range f.Servers {
		state := s.State
		switch {
		case state == "silent":
			state += " for " + span(s.HeardMs)
		case s.Trouble != "":
			state += ": " + s.Trouble
		case s.Sessions > 0:
			state += ", " + counted(s.Sessions, "session")
		}
		rows = append(rows, []string{s.Role, cmp.Or(s.Host, "-"), s.Address, s.Version, state})
	}
	if more := f.ServerCount - uint64(len(f.Servers)); more > 0 {
		rows = append(rows, []string{fmt.Sprintf("and %d more", more)})
	}
	return rows
}

func (s cellStatus) useRows() [][]string {
	count := func(name string, n uint64) []string { return []string{name, decimal(n)} }
	part := func(name string, n, of uint64) []string {
		return []string{"  " + name, fmt.Sprintf("%-8d %s", n, share(float64(n), float64(of)))}
	}
	rows := [][]string{
		count("sessions at the master", s.Sessions),
		count("sessions at proxies", s.ProxiedSessions),
		count("handles", s.Handles),
		count("nodes open", s.OpenNodes),
		part("naming", s.OpenNamingNodes, s.OpenNodes),
		count("cache entries", s.CacheEntries),
		count("distinct nodes cached", s.CachedNodes),
		count("absences cached", s.CachedAbsences),
		count("exclusive locks", s.ExclusiveLocks),
		count("shared locks", s.SharedLocks),
		count("directories", s.Directories),
		part("ephemeral", s.EphemeralDirectories, s.Directories),
		count("files", s.Files),
		part("up to 1 KiB", s.SmallFiles, s.Files),
		part("up to 10 KiB", s.MediumFiles, s.Files),
		part("larger", s.LargeFiles, s.Files),
		part("naming", s.NamingFiles, s.Files),
		part("ACLs", s.ACLFiles, s.Files),
		part("keys", s.KVFiles, s.Files),
		part("ephemeral", s.EphemeralFiles, s.Files),
		{"calls a second, over 10 min", perSecond(s.Calls.total())},
	}
	for _, r := range s.Calls {
		rows = append(rows, []string{"  " + r.Name, fmt.Sprintf("%-8s %s", perSecond(r.Calls), share(r.Calls, s.Calls.total()))})
	}
	return rows
}

// share gives parts per million where a percentage would round to nothing.
func share(part, whole float64) string {
	switch fraction := part / whole; {
	case part == 0:
		return "0%"
	case fraction < 0.001:
		return fmt.Sprintf("%.0f ppm", fraction*1e6)
	case fraction < 0.01:
		return fmt.Sprintf("%.1f%%", fraction*100)
	default:
		return fmt.Sprintf("%.0f%%", fraction*100)
	}
}

func perSecond(rate float64) string {
	decimals := 0
	for limit := 100.0; rate != 0 && rate < limit && decimals < 3; limit /= 10 {
		decimals++
	}
	return strconv.FormatFloat(rate, 'f', decimals, 64)
}

// counted is for nouns whose plural ends in s.
func counted[N uint32 | uint64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}
