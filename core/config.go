package core

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/core/store"
)

// DefaultQuotaBytes is a cell's storage quota unless Config says otherwise.
const DefaultQuotaBytes = 2 << 30

// Member is one replica of a cell.
type Member struct {
	Name string
	// Address is the host:port at which the other replicas reach it.
	Address string
}

// Config describes a replica.
type Config struct {
	// Name is this replica's name among Members.
	Name string
	// CellName is what follows /ls/ in paths, beside "local". Empty means "local".
	CellName string
	DataDir  string
	// Members lists the 1, 3 or 5 replicas that found a cell, and is the same
	// for each of them. After its first start a replica uses only its own entry.
	Members []Member
	// Partitions, in a cell of several, has for each some host:port at which its
	// replicas serve clients. Partition is this replica's. Both numbers are fixed when the cell is founded.
	Partitions [][]string
	Partition  int
	// PartitionSecret is what their masters know each other by. A cell with TLS needs one.
	PartitionSecret string
	// Join is for a replica that is added to a running cell. Members then lists it and any of the others.
	Join bool
	// Listen and PeerListen are the IP:port to listen on, for clients and for other replicas.
	Listen, PeerListen string
	// Advertise is where other replicas send clients. Empty means this member's
	// host with the port of Listen.
	Advertise string
	// QuotaBytes bounds the paths and contents of all nodes. Zero means DefaultQuotaBytes.
	QuotaBytes int64
	// TLS, if it has a certificate, is for the port of clients. Its CA signs
	// client certificates, and should sign the replicas' own too.
	TLS TLSFiles
	// PeerTLS, if set, is for the port of replicas, which then accepts only
	// certificates of its CA. That CA may not be the clients'.
	PeerTLS TLSFiles
	// RestoreAdmin, if set, is a principal that this replica adds to the ACL "admins" when it becomes master.
	RestoreAdmin string
	// VerifyEvery is how often a master compares the replicas' checksums, and
	// then defragments the followers that need it. Zero means never.
	VerifyEvery time.Duration
	Backups     Backups
	Replacement Replacement
	// Version is this program's, which a list of members shows.
	Version string
	// Audit receives administrative actions, changes to ACLs and denials, while
	// this replica is master. If it is nil, Logger does.
	Audit *slog.Logger
	// Logger, if nil, is slog.Default().
	Logger *slog.Logger
}

// check fills in defaults, and returns the members by name.
func (c *Config) check() (map[string]string, error) {
	c.CellName = cmp.Or(c.CellName, api.LocalCell)
	c.QuotaBytes = cmp.Or(c.QuotaBytes, DefaultQuotaBytes)
	c.Logger = cmp.Or(c.Logger, slog.Default())
	c.Audit = cmp.Or(c.Audit, c.Logger)
	if err := cmp.Or(api.CheckCellName(c.CellName), c.checkTLS(), c.Backups.check(), c.Replacement.check(), c.checkPartitions(), c.checkSecret()); err != nil {
		return nil, err
	}
	if err := api.CheckPrincipal(c.RestoreAdmin); err != nil && c.RestoreAdmin != "" {
		return nil, err
	}
	if _, err := netip.ParseAddrPort(c.PeerListen); err != nil {
		return nil, fmt.Errorf("the address %q to listen on for replicas is not IP:PORT", c.PeerListen)
	}
	switch {
	case c.DataDir == "":
		return nil, errors.New("a replica needs a data directory")
	case c.QuotaBytes < 0:
		return nil, errors.New("the storage quota may not be negative")
	case c.VerifyEvery < 0:
		return nil, errors.New("the time between comparisons of checksums may not be negative")
	}
	return c.checkMembers()
}

func (c *Config) checkMembers() (map[string]string, error) {
	switch n := len(c.Members); {
	case c.Join && n < 2:
		return nil, errors.New("a replica that joins must list a member beside itself")
	case !c.Join && n != 1 && n != 3 && n != 5:
		return nil, fmt.Errorf("a cell is founded with 1, 3 or 5 members, not %d", n)
	}
	members, addresses := map[string]string{}, map[string]bool{}
	for _, m := range c.Members {
		if err := m.check(); err != nil {
			return nil, err
		}
		if members[m.Name] != "" || addresses[m.Address] {
			return nil, fmt.Errorf("member %s=%s repeats a name or an address", m.Name, m.Address)
		}
		members[m.Name], addresses[m.Address] = m.Address, true
	}
	if members[c.Name] == "" {
		return nil, fmt.Errorf("this replica's name, %q, is not among the members", c.Name)
	}
	return members, nil
}

func (m Member) check() error {
	if api.CheckCellName(m.Name) != nil {
		return api.Errorf(api.ErrInvalid, "member name %.100q may have only ASCII letters, digits, '-', '_' and '.'", m.Name)
	}
	if _, _, err := net.SplitHostPort(m.Address); err != nil {
		return api.Errorf(api.ErrInvalid, "the address %.100q of member %q is not HOST:PORT", m.Address, m.Name)
	}
	return nil
}

func (c *Config) forStore(members map[string]string) store.Config {
	return store.Config{
		Dir:        c.DataDir,
		Cell:       c.place().Label(c.CellName),
		Name:       c.Name,
		Members:    members,
		Join:       c.Join,
		PeerListen: c.PeerListen,
		PeerTLS:    c.PeerTLS,
		Advertise:  c.Advertise,
		Version:    c.Version,
		Logger:     c.Logger,
	}
}
