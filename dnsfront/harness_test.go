package dnsfront

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testport"
	"github.com/chubby/chubby/internal/zone"
	"github.com/chubby/chubby/internal/zonefile"
)

const suffix = "." + DefaultDomain + "."

var loopback = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// bridge is a running server.
type bridge struct {
	*Server
	t    *testing.T
	stop func()

	mu  sync.Mutex
	log strings.Builder
}

func (b *bridge) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.log.Write(p)
}

func (b *bridge) logged() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.log.String()
}

// launch does not wait for the names to be loaded; start does.
func launch(t *testing.T, c *client.Client, config Config) *bridge {
	t.Helper()
	b := &bridge{t: t}
	config.Client, config.Logger = c, slog.New(slog.NewTextHandler(b, nil))
	if config.Listen == "" {
		config.Listen = "127.0.0.1:0"
	}
	var err error
	b.Server, err = New(config)
	check(t, err)
	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error, 1)
	go func() { served <- b.Serve(ctx) }()
	b.stop = sync.OnceFunc(func() {
		cancel()
		check(t, testenv.Receive(t, served))
	})
	t.Cleanup(b.stop)
	return b
}

func start(t *testing.T, c *client.Client, config Config) *bridge {
	t.Helper()
	b := launch(t, c, config)
	testenv.Eventually(t, b.Ready)
	return b
}

// put writes files under the names directory, given as path and contents in turn.
func put(t *testing.T, c *client.Client, pairs ...string) {
	t.Helper()
	for pair := range slices.Chunk(pairs, 2) {
		_, err := c.Commit(t.Context(), client.Transaction{Parents: true, Do: []client.Operation{{Path: api.NamesDir + "/" + pair[0], Contents: []byte(pair[1])}}})
		check(t, err)
	}
}

// fill writes instances 0 to n-1 of a service, at 10.0.0.0 and on.
func fill(t *testing.T, c *client.Client, directory string, n int) {
	t.Helper()
	operations := make([]client.Operation, n)
	for i := range operations {
		operations[i] = client.Operation{Path: fmt.Sprintf("%s/%s/%d", api.NamesDir, directory, i), Contents: fmt.Appendf(nil, "10.0.%d.%d:80", i>>8, i&255)}
	}
	for part := range slices.Chunk(operations, 1000) {
		_, err := c.Commit(t.Context(), client.Transaction{Parents: true, Do: part})
		check(t, err)
	}
}

func readZone(t testing.TB, text string) *zone.Zone {
	t.Helper()
	z, err := zonefile.Read("test", strings.NewReader(text), zonefile.Options{})
	check(t, err)
	return z
}

func putZoneFile(t *testing.T, c *client.Client, name string, contents []byte) {
	t.Helper()
	_, err := c.WriteFile(t.Context(), api.ZonesDir+"/"+name, contents)
	check(t, err)
}

func putZone(t *testing.T, c *client.Client, text string) {
	t.Helper()
	z := readZone(t, text)
	stored, err := z.Encode()
	check(t, err)
	for i, part := range stored.Parts {
		putZoneFile(t, c, stored.Manifest.PartName(i), part)
	}
	putZoneFile(t, c, zone.FileName(z.Origin), stored.Contents)
}

// question reads "NAME TYPE". A name without a final dot is a service name.
func question(text string) *dns.Msg {
	name, rrtype, _ := strings.Cut(text, " ")
	if !dns.IsFqdn(name) {
		name += suffix
	}
	return new(dns.Msg).SetQuestion(name, dns.StringToType[rrtype])
}

func exchangeWith(t *testing.T, network, address string, query *dns.Msg) *dns.Msg {
	t.Helper()
	reply, _, err := (&dns.Client{Net: network, Timeout: testenv.Patience}).Exchange(query, address)
	check(t, err)
	return reply
}

func (b *bridge) udp(query *dns.Msg) *dns.Msg {
	b.t.Helper()
	return exchangeWith(b.t, "udp", b.Addr(), query)
}

func (b *bridge) tcp(query *dns.Msg) *dns.Msg {
	b.t.Helper()
	return exchangeWith(b.t, "tcp", b.Addr(), query)
}

func (b *bridge) dial(network string) *dns.Conn {
	b.t.Helper()
	conn, err := net.Dial(network, b.Addr())
	check(b.t, err)
	b.t.Cleanup(func() { conn.Close() })
	return &dns.Conn{Conn: conn, UDPSize: dns.MaxMsgSize}
}

// show gives a record as "NAME TYPE DATA", with service names short and an SOA's data left out.
func show(rr dns.RR) string {
	fields := strings.SplitN(rr.String(), "\t", 5)
	if fields[3] == "SOA" {
		return fields[0] + " SOA"
	}
	return strings.ReplaceAll(fields[0]+" "+fields[3]+" "+fields[4], suffix, "")
}

// summary gives a reply as "RCODE flags | answer | authority | additional". What rotates is sorted.
func summary(m *dns.Msg) string {
	text := dns.RcodeToString[m.Rcode]
	for i, set := range []bool{m.Authoritative, m.Truncated, m.RecursionAvailable} {
		if set {
			text += []string{" aa", " tc", " ra"}[i]
		}
	}
	for section, rrs := range [][]dns.RR{m.Answer, m.Ns, m.Extra} {
		var lines []string
		aliases := 0
		for _, rr := range rrs {
			rrtype := rr.Header().Rrtype
			if rrtype != dns.TypeOPT {
				lines = append(lines, show(rr))
			}
			if section == 0 && aliases == len(lines)-1 && (rrtype == dns.TypeCNAME || rrtype == dns.TypeDNAME) {
				aliases++
			}
		}
		slices.Sort(lines[aliases:])
		text += strings.TrimRight(" | "+strings.Join(lines, ", "), " ")
	}
	return strings.TrimRight(text, " |")
}

const (
	noData = "NOERROR aa | | chubby.internal. SOA"
	noName = "NXDOMAIN aa | | chubby.internal. SOA"
)

// await waits for an answer. On a loaded machine a bridge may miss the 100 ms that writers give it.
func (b *bridge) await(asked, want string) {
	b.t.Helper()
	testenv.Eventually(b.t, func() error {
		if got := summary(b.tcp(question(asked))); got != want {
			return fmt.Errorf("%s\n got %s\nwant %s", asked, got, want)
		}
		return nil
	})
}

// expect asks over both transports, given questions and summaries in turn.
func (b *bridge) expect(pairs ...string) {
	b.t.Helper()
	for pair := range slices.Chunk(pairs, 2) {
		for _, ask := range []func(*dns.Msg) *dns.Msg{b.udp, b.tcp} {
			if got := summary(ask(question(pair[0]).SetEdns0(4096, false))); got != pair[1] {
				b.t.Errorf("%s\n got %s\nwant %s", pair[0], got, pair[1])
			}
		}
	}
}

// metric returns the sum of chubby_dns_<name>.
func (b *bridge) metric(name string) (sum float64) {
	b.t.Helper()
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(b.Collectors()...)
	families, err := registry.Gather()
	check(b.t, err)
	for _, family := range families {
		if family.GetName() == "chubby_dns_"+name {
			for _, m := range family.GetMetric() {
				sum += m.GetGauge().GetValue() + m.GetCounter().GetValue()
			}
			return sum
		}
	}
	b.t.Fatalf("no metric %s", name)
	return 0
}

func (b *bridge) awaitMetric(name string, want float64) {
	b.t.Helper()
	testenv.Eventually(b.t, func() error {
		if got := b.metric(name); got != want {
			return fmt.Errorf("%s is %v, want %v", name, got, want)
		}
		return nil
	})
}

// peer starts another name server on loopback, for UDP and TCP.
func peer(t *testing.T, handle dns.HandlerFunc) netip.AddrPort {
	t.Helper()
	address := testport.Address(testport.Reserve(t))
	for _, network := range []string{"udp", "tcp"} {
		started := make(chan error, 2)
		server := &dns.Server{Addr: address, Net: network, Handler: handle, NotifyStartedFunc: func() { started <- nil }}
		go func() { started <- server.ListenAndServe() }()
		check(t, testenv.Receive(t, started))
		t.Cleanup(func() { check(t, server.Shutdown()) })
	}
	return netip.MustParseAddrPort(address)
}
