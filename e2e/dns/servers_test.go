//go:build linux

package dns

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/chubby/chubby/e2e/internal/rig"
)

// example returns the block of docs/dns.md that starts with a comment naming file, set to use a bridge.
func example(t *testing.T, file string, bridge *rig.Server) string {
	t.Helper()
	page, err := os.ReadFile(filepath.Join(rig.Root(t), "docs", "dns.md"))
	check(t, err)
	_, rest, found := strings.Cut(string(page), "\n# "+file+"\n")
	if !found {
		t.Fatalf("docs/dns.md has no example for %s", file)
	}
	block, _, _ := strings.Cut(rest, "```")
	return strings.ReplaceAll(block, "7453", strconv.Itoa(bridge.Port("dns-port")))
}

// checkResolver asks a caching resolver that is in front of a populated cell.
func checkResolver(t *testing.T, cell *rig.Cell, port int) {
	t.Helper()
	awaitOutput(t, dig(t, port, "0.web.prod.chubby.internal"), "IN A 192.0.2.1")
	awaitOutput(t, dig(t, port, "_web._tcp.prod.chubby.internal SRV"), "SRV 0 0 81 1.web.prod.chubby.internal.")
	awaitOutput(t, dig(t, port, "0.web.prod.chubby.internal AAAA"), "status: NOERROR", "ANSWER: 0")
	awaitOutput(t, dig(t, port, "a.b.c.prod.chubby.internal"), "status: NXDOMAIN")
	cell.Ctl("register", "a.b.c.prod", "--addr", "10.0.0.1:80", "--permanent")
	awaitOutput(t, dig(t, port, "a.b.c.prod.chubby.internal"), "IN A 10.0.0.1")
}

func TestUnboundWithStrictMinimisation(t *testing.T) {
	tools := begin(t, "unbound", "dig")
	cell, bridge := populated(t, "--ttl", "1")
	port := rig.Port(t)
	config := example(t, "/etc/unbound/unbound.conf.d/chubby.conf", bridge) + fmt.Sprintf(`server:
  interface: 127.0.0.1@%d
  qname-minimisation: yes
  qname-minimisation-strict: yes
  harden-below-nxdomain: yes
  use-caps-for-id: yes
  private-address: 10.0.0.0/8
  username: ""
  chroot: ""
  directory: ""
  pidfile: ""
  use-syslog: no
  verbosity: 3
`, port)
	unbound := rig.Start(t, rig.Command{Path: tools["unbound"], Args: []string{"-d", "-c", writeFile(t, "unbound.conf", config)}})
	checkResolver(t, cell, port)
	if !strings.Contains(strings.ToLower(unbound.Stderr()), "sending query: _tcp.prod.chubby.internal.") {
		t.Error("Unbound has not walked down the name")
	}
}

func TestDnsmasq(t *testing.T) {
	tools := begin(t, "dnsmasq", "dig")
	cell, bridge := populated(t, "--ttl", "1")
	port := rig.Port(t)
	rig.Start(t, rig.Command{Path: tools["dnsmasq"], Args: []string{
		"--no-daemon", "--no-resolv", "--no-hosts", "--stop-dns-rebind", "--bind-interfaces", "--listen-address=127.0.0.1", fmt.Sprint("--port=", port),
		"--conf-file=" + writeFile(t, "dnsmasq.conf", example(t, "/etc/dnsmasq.d/chubby.conf", bridge)),
	}})
	checkResolver(t, cell, port)
}

func TestNSDAsASecondary(t *testing.T) {
	tools := begin(t, "nsd", "dig")
	port := rig.Port(t)
	cell, _ := populated(t)
	importVersion := func(serial int) {
		// With a refresh of a day, only NOTIFY can bring the next version.
		cell.Ctl("dns", "import", writeFile(t, "zone", fmt.Sprintf("example.org. 60 SOA ns root %d 1d 1d 1w 5\n NS ns\n*.w TXT v%[1]d", serial)))
	}
	importVersion(1)
	first, second := cell.Converter("dns", "--secondaries", rig.Address(port)), cell.Converter("dns", "--secondaries", rig.Address(port))
	zone := example(t, "nsd.conf", first) + fmt.Sprintf("  request-xfr: 127.0.0.1@%d NOKEY\n", second.Port("dns-port"))
	config := zone + strings.ReplaceAll(zone, "chubby.internal", "example.org") + fmt.Sprintf(`server:
  ip-address: 127.0.0.1@%d
  username: ""
  database: ""
  zonesdir: "%s"
  xfrdir: "%[2]s"
  pidfile: ""
  xfrdfile: ""
  zonelistfile: zones
  xfrd-reload-timeout: 0
  verbosity: 2
remote-control:
  control-enable: no
`, port, t.TempDir())
	rig.Start(t, rig.Command{Path: tools["nsd"], Args: []string{"-d", "-c", writeFile(t, "nsd.conf", config)}})
	awaitOutput(t, dig(t, port, "_web._tcp.prod.chubby.internal SRV"), "flags: qr aa", "SRV 0 0 80 0.web.prod.chubby.internal.")
	awaitOutput(t, dig(t, port, "x.w.example.org TXT"), `TXT "v1"`)

	first.Kill()
	importVersion(2)
	cell.Ctl("rm", "/ls/local/names/prod/web/0")
	awaitOutput(t, dig(t, port, "x.w.example.org TXT"), `TXT "v2"`)
	awaitOutput(t, dig(t, port, "0.web.prod.chubby.internal"), "status: NXDOMAIN")
	soa := strings.TrimSpace(second.Dig("+short", "chubby.internal", "SOA").Stdout)
	awaitOutput(t, dig(t, port, "chubby.internal SOA"), "IN SOA "+soa+" ")
}
