package main

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"strings"

	"github.com/spf13/pflag"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbyd/internal/settings"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/core"
)

const devReplica = "dev"

func devRole() role {
	return role{
		name:    "dev",
		summary: "Run a one-replica cell and every converter in one process",
		example: "chubbyd dev",
		define:  defineDev,
	}
}

func defineDev(flags *pflag.FlagSet) plan {
	data := settings.Value(flags, "data", "", "the `DIR` that holds the cell's data (default chubby/dev in the user's state directory)", parsePath)
	cell := defineCell(flags)
	var adders []func(*process, client.Config) error
	for _, c := range converters() {
		adders = append(adders, c.defineService(flags))
	}
	return func(p *process) error {
		dir := *data
		if dir == "" {
			state, err := stateDir()
			if err != nil {
				return fmt.Errorf("give --data, since there is no default place for it: %w", err)
			}
			dir = filepath.Join(state, "chubby", "dev")
		}
		if err := p.checkExposure(p.security.source != nil, "the cell", "--tls-cert"); err != nil {
			return err
		}
		secure, err := p.cellTLS(p.security.files)
		if err != nil {
			return err
		}
		host := dialable(*p.host)
		address := netip.AddrPortFrom(host, *cell.port)
		for _, add := range adders {
			if err := add(p, client.Config{Addresses: []string{address.String()}, TLS: secure}); err != nil {
				return err
			}
		}
		p.onReady = func() { fmt.Fprint(p.stdout, welcome(p, flags, address, dir)) }
		peer := netip.AddrPortFrom(host, *cell.peerPort).String()
		if !host.IsLoopback() { // It has no peers to listen for.
			peer = netip.AddrPortFrom(dialable(netip.IPv4Unspecified()), *cell.peerPort).String()
		}
		return cell.add(p, core.Config{Name: devReplica, DataDir: dir, Members: []core.Member{{Name: devReplica, Address: peer}}, PeerListen: peer})
	}
}

// dialable returns an address at which this machine reaches a listener on host.
func dialable(host netip.Addr) netip.Addr {
	switch {
	case !host.IsUnspecified():
		return host
	case host.Is4():
		return netip.AddrFrom4([4]byte{127, 0, 0, 1})
	default:
		return netip.IPv6Loopback()
	}
}

// welcome lists the addresses, and commands that work as printed.
func welcome(p *process, flags *pflag.FlagSet, cell netip.AddrPort, dir string) string {
	setting := func(name string) string {
		if flag := flags.Lookup(name); flag != nil {
			return flag.Value.String()
		}
		return ""
	}
	at := func(portFlag string) string {
		port, _ := parsePort(setting(portFlag))
		return netip.AddrPortFrom(cell.Addr(), port).String()
	}
	var text strings.Builder
	fmt.Fprintf(&text, "\nChubby is ready. Its data is kept in %s\n\n  %-8s %s\n", oneLine(dir), "cell", cell)
	for _, c := range converters() {
		fmt.Fprintf(&text, "  %-8s %s\n", c.name, at(c.name+"-port"))
	}
	fmt.Fprintf(&text, "  %-8s %s\n\nIn another terminal, try:\n\n", "health", p.address(*p.healthPort))
	if cell != netip.AddrPortFrom(dialable(netip.IPv4Unspecified()), api.DefaultPort) {
		fmt.Fprintf(&text, "  export CHUBBY_CELL='%s'\n", cell)
	}
	curl := "curl 'http"
	if p.security.source != nil {
		fmt.Fprintf(&text, "  export CHUBBY_CERTS=DIR/admin\n")
		curl = "curl --cacert DIR/admin/ca.pem --cert DIR/admin/cert.pem --key DIR/admin/key.pem 'https"
	}
	fmt.Fprintf(&text, "  chubbyctl elect primary.db --addr 192.0.2.1:5432 -- sleep 1000 &\n")
	fmt.Fprintf(&text, "  dig @%s -p %s +short primary.db.%s\n", cell.Addr(), setting("dns-port"), strings.TrimSuffix(setting("domain"), "."))
	fmt.Fprintf(&text, "  %s://%s/v1/files/ls/local/names/db/primary'\n\n", curl, at("rest-port"))
	return text.String()
}
