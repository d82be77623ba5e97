package resp

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/kvfront/internal/glob"
	"github.com/chubby/chubby/kvfront/internal/keyspace"
	"github.com/chubby/chubby/kvfront/internal/script"
	"github.com/chubby/chubby/kvfront/internal/wire"
)

// info describes one master with no replicas, so that clients look for no other address.
func info(c *conn, args []string) wire.Reply {
	stats := c.server.tcp.Stats()
	var sections []string
	for _, section := range []struct{ name, lines string }{
		{"Server", fmt.Sprintf("redis_version:%s\nredis_mode:standalone\nserver_name:chubby\nuptime_in_seconds:%d\n", script.Version, stats.Uptime/time.Second)},
		{"Clients", fmt.Sprintf("connected_clients:%d\nmaxclients:%d\n", stats.Open, c.server.limits.Connections)},
		{"Memory", "maxmemory_policy:noeviction\n"},
		{"Persistence", "loading:0\n"},
		{"Stats", fmt.Sprintf("total_connections_received:%d\ntotal_commands_processed:%d\n", stats.Accepted, stats.Commands)},
		{"Replication", "role:master\nconnected_slaves:0\n"},
		{"Cluster", "cluster_enabled:0\n"},
	} {
		if len(args) == 1 || slices.ContainsFunc(args[1:], func(arg string) bool {
			return is(arg, section.name) || is(arg, "all") || is(arg, "default") || is(arg, "everything")
		}) {
			sections = append(sections, "# "+section.name+"\n"+section.lines)
		}
	}
	return wire.Reply{Kind: wire.KindVerbatim, Text: strings.ReplaceAll(strings.Join(sections, "\n"), "\n", "\r\n")}
}

func config(c *conn, args []string) wire.Reply {
	return c.runSubcommand(args, map[string]subcommand{"get": {-3, configGet}})
}

func configGet(c *conn, args []string) wire.Reply {
	found := wire.Map()
	for _, setting := range [][2]string{
		{"appendfsync", "always"}, {"appendonly", "yes"}, {"save", ""},
		{"cluster-enabled", "no"}, {"notify-keyspace-events", ""}, {"timeout", "0"},
		{"maxmemory", "0"}, {"maxmemory-policy", "noeviction"},
		{"databases", strconv.Itoa(keyspace.Databases)},
		{"maxclients", strconv.Itoa(c.server.limits.Connections)},
		{"proto-max-bulk-len", strconv.Itoa(api.MaxFileSize)},
	} {
		if slices.ContainsFunc(args[2:], func(pattern string) bool { return glob.Match(strings.ToLower(pattern), setting[0]) }) {
			found.Items = append(found.Items, wire.Bulks(setting[:]...)...)
		}
	}
	return found
}

func clock(*conn, []string) wire.Reply {
	now := time.Now()
	return wire.Array(wire.Bulks(strconv.FormatInt(now.Unix(), 10), strconv.Itoa(now.Nanosecond()/int(time.Microsecond)))...)
}

// wait has nothing to wait for: a write is on a majority's disks before its reply. It counts the replicas that INFO lists.
func wait(_ *conn, args []string) wire.Reply {
	for _, arg := range args[1:] {
		if _, ok := parseInteger(arg); !ok {
			return errNotInteger
		}
	}
	return wire.Integer(0)
}

func commandCommand(c *conn, args []string) wire.Reply {
	if len(args) == 1 {
		args = []string{args[0], "info"}
	}
	all := slices.Sorted(maps.Keys(c.server.commands))
	return c.runSubcommand(args, map[string]subcommand{
		"count": {2, func(*conn, []string) wire.Reply { return wire.Integer(len(all)) }},
		"list":  {2, func(*conn, []string) wire.Reply { return wire.Array(wire.Bulks(all...)...) }},
		"docs":  {-2, func(*conn, []string) wire.Reply { return wire.Map() }},
		"info": {-2, func(c *conn, args []string) wire.Reply {
			names, described := args[2:], wire.Array()
			if len(names) == 0 {
				names = all
			}
			for _, name := range names {
				described.Items = append(described.Items, describe(c.server.lookUp(name)))
			}
			return described
		}},
	})
}

func describe(cmd *command) wire.Reply {
	if cmd == nil {
		return wire.Null
	}
	flags, none := wire.Reply{Kind: wire.KindSet}, wire.Reply{Kind: wire.KindSet}
	for _, flag := range []struct {
		trait traits
		name  string
	}{{writes, "write"}, {reads, "readonly"}, {noScript, "noscript"}, {noMulti, "no_multi"}, {scripted, "movablekeys"}} {
		if cmd.is(flag.trait) {
			flags.Items = append(flags.Items, wire.Status(flag.name))
		}
	}
	return wire.Array(wire.Bulk(cmd.name), wire.Integer(cmd.arity), flags,
		wire.Integer(cmd.keys.first), wire.Integer(cmd.keys.last), wire.Integer(cmd.keys.step), none, none, none, none)
}
