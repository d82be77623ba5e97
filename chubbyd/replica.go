package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"net"
	"net/netip"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/dustin/go-humanize"
	"github.com/spf13/pflag"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbyd/internal/settings"
	"github.com/chubby/chubby/core"
	"github.com/chubby/chubby/internal/hostport"
	"github.com/chubby/chubby/internal/version"
)

const defaultPeerPort = 7401

func replicaRole() role {
	return role{
		name:    "replica",
		summary: "Run one replica of a cell of 1, 3 or 5",
		example: "chubbyd replica --name r1 --data /var/lib/chubby --host 192.0.2.1 --certs certs/r1 \\\n      --members r1=192.0.2.1,r2=192.0.2.2,r3=192.0.2.3",
		define:  defineReplica,
	}
}

// placeSettings say which replica this is, and where its data is.
type placeSettings struct {
	flags      *pflag.FlagSet
	name, data *string
	members    *[]core.Member
	join       *bool
	partitions partitionSettings
}

func definePlace(flags *pflag.FlagSet) placeSettings {
	s := placeSettings{
		flags:   flags,
		name:    settings.Value(flags, "name", "", "this replica's `NAME` among the members (required)", parseReplicaName),
		data:    settings.Value(flags, "data", "", "the `DIR` that holds this replica's data (required)", parsePath),
		members: settings.List(flags, "members", "every replica as the others reach it: `NAME=HOST[:PEERPORT],...` (required)", parseMember),
		join:    settings.Value(flags, "join", "false", "with no data, wait to be added to the members' running cell, and never found one", parseBool),

		partitions: definePartitions(flags),
	}
	flags.Lookup("join").NoOptDefVal = "true"
	return s
}

// self checks the settings together, and returns this replica.
func (s placeSettings) self(command string) (core.Member, error) {
	for _, required := range []string{"name", "data", "members"} {
		if !s.flags.Changed(required) {
			return core.Member{}, fmt.Errorf("a replica needs --%s; see chubbyd %s --help", required, command)
		}
	}
	switch n := len(*s.members); {
	case *s.join && n < 2:
		return core.Member{}, errors.New("with --join, --members lists this replica and at least one of the running cell")
	case !*s.join && !slices.Contains([]int{1, 3, 5}, n):
		return core.Member{}, fmt.Errorf("--members lists %d replicas, and a cell is founded with 1, 3 or 5; for one that is running, add --join", n)
	}
	return findSelf(*s.members, *s.name)
}

func defineReplica(flags *pflag.FlagSet) plan { return defineReplicaAt(flags, definePlace(flags)) }

func defineReplicaAt(flags *pflag.FlagSet, place placeSettings) plan {
	advertise := settings.Value(flags, "advertise", "", "the `HOST[:PORT]` at which clients reach this replica (default its host in --members, and --port)", parseAdvertised)
	peers := defineFiles(flags, "peer", "this replica's certificate for the others", "that signs the replicas' certificates, and no client's")
	cell := defineCell(flags)
	replaceFrom := settings.Value(flags, "replace-from", "", "replace a replica that stays down with a spare that this DNS `NAME[:PEERPORT]` lists", parsePeerAddress)
	replaceAfter := settings.Value(flags, "replace-after", "2h", "the `DURATION` for which the master must have seen it down", parseInterval)
	members := place.members
	return func(p *process) error {
		self, err := place.self("replica")
		if err != nil {
			return err
		}
		host, port, _ := net.SplitHostPort(self.Address)
		if !flags.Changed("peer-port") {
			if err := flags.Set("peer-port", port); err != nil {
				return err
			}
		}
		config := core.Config{
			Name: *place.name, DataDir: *place.data, Members: *members, Join: *place.join,
			PeerListen: p.address(*cell.peerPort), PeerTLS: peers.files().Or(p.security.folderPeers),
			Replacement: core.Replacement{From: *replaceFrom, After: *replaceAfter},
		}
		if err := cmp.Or(
			place.partitions.complete(&config),
			p.checkExposure(p.security.source != nil, "the cell", "--tls-cert"),
			p.checkExposure(config.PeerTLS.Cert != "" || len(*members) == 1, "the port between replicas", "--peer-cert"),
		); err != nil {
			return err
		}
		if *advertise != "" {
			if config.Advertise, err = hostport.Complete(*advertise, int(*cell.port)); err != nil {
				return err
			}
		}
		if err := cell.add(p, config); err != nil {
			return err
		}
		// Not a refusal: a relay or address translation may lie between.
		if ip, err := netip.ParseAddr(host); err == nil && ip != *p.host && !p.host.IsUnspecified() {
			p.logger.Warn("--members has this replica at another address than --host; unless something forwards, nobody will reach it", "member", host, "host", *p.host)
		}
		return nil
	}
}

// cellSettings are those that replica and dev share.
type cellSettings struct {
	name                   *string
	port, peerPort         *uint16
	quota                  *int64
	auditLog, restoreAdmin *string
	upkeep                 upkeepSettings
}

func defineCell(flags *pflag.FlagSet) cellSettings {
	return cellSettings{
		name:         settings.Value(flags, "cell-name", api.LocalCell, "the cell's `NAME` in paths: /ls/NAME/...", parseCellName),
		port:         portFlag(flags, "port", api.DefaultPort, "the Chubby protocol"),
		peerPort:     portFlag(flags, "peer-port", defaultPeerPort, "other replicas, if not this member's own"),
		quota:        settings.Value(flags, "quota-bytes", "2GiB", "the `SIZE` of stored data past which writes are refused", parseSize),
		auditLog:     settings.Value(flags, "audit-log", "", "the `FILE` that administrative actions and denials are added to, as JSON lines (default the log)", parsePath),
		restoreAdmin: settings.Value(flags, "restore-admin", "", "after a lock-out: a `PRINCIPAL` to add to the ACL admins when this replica becomes master", parsePrincipal),
		upkeep:       defineUpkeep(flags),
	}
}

// add completes config and adds that replica to the process.
func (c cellSettings) add(p *process, config core.Config) error {
	if *c.port == *c.peerPort {
		return fmt.Errorf("--port and the peer port are both %d; a port in --members is the peer port, %d by default", *c.port, defaultPeerPort)
	}
	if err := c.upkeep.complete(&config); err != nil {
		return err
	}
	config.CellName, config.QuotaBytes, config.Version = *c.name, *c.quota, version.String()
	config.Listen, config.TLS, config.RestoreAdmin = p.address(*c.port), p.security.files, *c.restoreAdmin
	config.Logger = p.logger.With("service", "replica")
	p.watchCertificate("peer", config.PeerTLS)
	p.services = append(p.services, &service{name: "replica", open: func() (server, func(), error) {
		if err := awaitAdmission(config); err != nil {
			return nil, nil, err
		}
		var release func()
		var err error
		if config.Audit, release, err = p.openAudit(*c.auditLog); err != nil {
			return nil, nil, err
		}
		replica, err := core.New(config)
		return replica, release, err
	}})
	return nil
}

// awaitAdmission may last for months, and nothing else heeds a signal until every service is open.
func awaitAdmission(config core.Config) error {
	if !config.Join {
		return nil
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	err := core.AwaitAdmission(ctx, config)
	if errors.Is(err, context.Canceled) {
		return errStoppedEarly
	}
	return err
}

// openAudit returns a log that --log-level does not silence, and what closes it if it is a file.
func (p *process) openAudit(path string) (*slog.Logger, func(), error) {
	if path == "" {
		return p.newLogger(p.stderr, slog.LevelInfo).With("service", "replica"), nil, nil
	}
	file, err := os.OpenFile(path, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600) //nolint:gosec // The operator names the file.
	if err != nil {
		return nil, nil, fmt.Errorf("--audit-log: %w", err)
	}
	return slog.New(slog.NewJSONHandler(file, nil)), func() { _ = file.Close() }, nil
}

func parsePrincipal(text string) (string, error) { return text, api.CheckPrincipal(text) }

// findSelf checks the list of members and returns the one with this name.
func findSelf(members []core.Member, name string) (self core.Member, err error) {
	for i, member := range members {
		for _, earlier := range members[:i] {
			if earlier.Name == member.Name {
				return self, fmt.Errorf("--members lists %s twice", member.Name)
			}
			if strings.EqualFold(earlier.Address, member.Address) {
				return self, fmt.Errorf("--members gives %s and %s the same address, %s", earlier.Name, member.Name, member.Address)
			}
		}
		if member.Name == name {
			self = member
		}
	}
	if self.Name == "" {
		return self, fmt.Errorf("--name %s is not in --members", name)
	}
	return self, nil
}

func parseMember(text string) (core.Member, error) {
	name, address, ok := strings.Cut(text, "=")
	if !ok {
		return core.Member{}, errors.New("a member is NAME=HOST or NAME=HOST:PEERPORT")
	}
	name, err := parseReplicaName(strings.TrimSpace(name))
	if err != nil {
		return core.Member{}, err
	}
	address, err = parsePeerAddress(address)
	return core.Member{Name: name, Address: address}, err
}

func parsePeerAddress(text string) (string, error) { return reachable(text, defaultPeerPort) }

// parseAdvertised leaves the text as it is, since its default port is not known yet.
func parseAdvertised(text string) (string, error) {
	_, err := reachable(text, api.DefaultPort)
	return text, err
}

// reachable completes an address that others are to dial.
func reachable(text string, defaultPort int) (string, error) {
	address, err := hostport.Complete(text, defaultPort)
	if ip, _ := netip.ParseAddrPort(address); ip.Addr().IsUnspecified() {
		return "", fmt.Errorf("%s is for listening on, with --host; others need an address that they can dial", ip.Addr())
	}
	return address, err
}

func parseReplicaName(text string) (string, error) {
	if api.CheckCellName(text) != nil {
		return "", errors.New("a replica's name is made of ASCII letters, digits, '-', '_' and '.'")
	}
	return text, nil
}

func parseCellName(text string) (string, error) { return text, api.CheckCellName(text) }

func parseSize(text string) (int64, error) {
	size, err := humanize.ParseBytes(text)
	// A comma is a decimal point to some and groups thousands for others.
	if err != nil || size == 0 || size > math.MaxInt64 || strings.Contains(text, ",") {
		return 0, errors.New("expected a positive size such as 1000000000, 512MiB or 8GiB")
	}
	return int64(size), nil
}
