package core

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"

	"github.com/chubby/chubby/api"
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
	// Members lists 1, 3 or 5 replicas, and is the same for each of them.
	Members []Member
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
	if err := cmp.Or(api.CheckCellName(c.CellName), c.checkTLS()); err != nil {
		return nil, err
	}
	if err := api.CheckPrincipal(c.RestoreAdmin); err != nil && c.RestoreAdmin != "" {
		return nil, err
	}
	if _, err := netip.ParseAddrPort(c.PeerListen); err != nil {
		return nil, fmt.Errorf("the address %q to listen on for replicas is not IP:PORT", c.PeerListen)
	}
	switch n := len(c.Members); {
	case c.DataDir == "":
		return nil, errors.New("a replica needs a data directory")
	case c.QuotaBytes < 0:
		return nil, errors.New("the storage quota may not be negative")
	case n != 1 && n != 3 && n != 5:
		return nil, fmt.Errorf("a cell has 1, 3 or 5 members, not %d", n)
	}
	members, addresses := map[string]string{}, map[string]bool{}
	for _, m := range c.Members {
		if api.CheckCellName(m.Name) != nil {
			return nil, fmt.Errorf("member name %q may have only ASCII letters, digits, '-', '_' and '.'", m.Name)
		}
		if _, _, err := net.SplitHostPort(m.Address); err != nil {
			return nil, fmt.Errorf("the address %q of member %q is not HOST:PORT", m.Address, m.Name)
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
