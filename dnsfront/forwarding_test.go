package dnsfront

import (
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/chubbytest"
)

// resolver is an upstream that counts its queries. It denies names that start
// with "no", and has more addresses than UDP can carry for those with "big".
func resolver(t *testing.T, queries *atomic.Int32) netip.AddrPort {
	return peer(t, func(w dns.ResponseWriter, query *dns.Msg) {
		queries.Add(1)
		if !query.RecursionDesired || len(query.IsEdns0().Option) > 0 {
			t.Errorf("the upstream got %v", query)
		}
		reply, name, count := new(dns.Msg).SetReply(query), query.Question[0].Name, 1
		switch {
		case strings.HasPrefix(name, "no"):
			reply.Rcode, count = dns.RcodeNameError, 0
		case strings.HasPrefix(name, "big"):
			count = 200
		}
		for i := range count {
			reply.Answer = append(reply.Answer, &dns.A{Hdr: dns.RR_Header{Name: name, Rrtype: dns.TypeA, Class: dns.ClassINET, Ttl: 9}, A: net.IPv4(203, 0, 113, byte(i))})
		}
		if w.RemoteAddr().Network() == "udp" {
			reply.Truncate(1232)
		}
		_ = w.WriteMsg(reply)
	})
}

func TestForwarding(t *testing.T) {
	t.Parallel()
	c := chubbytest.Start(t).Client(t)
	put(t, c, "db", "db.elsewhere")
	putZone(t, c, exampleZone)
	var queries atomic.Int32
	good := resolver(t, &queries)
	failing := peer(t, func(w dns.ResponseWriter, m *dns.Msg) { _ = w.WriteMsg(new(dns.Msg).SetRcode(m, dns.RcodeRefused)) })
	silent := peer(t, func(dns.ResponseWriter, *dns.Msg) {})

	b := start(t, c, Config{Upstreams: []netip.AddrPort{failing, good}, ForwardFor: loopback})
	unlisted := start(t, c, Config{Upstreams: []netip.AddrPort{good}, ForwardFor: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}})
	unlisted.expect("www.elsewhere. A", "REFUSED", "db A", "NOERROR aa | db CNAME db.elsewhere.")
	b.expect("unknown A", "NXDOMAIN aa ra | | chubby.internal. SOA", "unknown.example. A", "NXDOMAIN aa ra | | example. SOA")
	iterative := question("www.elsewhere. A")
	iterative.RecursionDesired = false
	if got := summary(b.udp(iterative)); got != "REFUSED ra" || queries.Load() != 0 {
		t.Fatalf("without RD: %s; the upstream has had %d queries, want none", got, queries.Load())
	}

	b.expect(
		"WWW.elsewhere. A", "NOERROR ra | WWW.elsewhere. A 203.0.113.0",
		"no.elsewhere. A", "NXDOMAIN ra",
		"db A", "NOERROR ra | db CNAME db.elsewhere., db.elsewhere. A 203.0.113.0",
		"x.child.example. A", "NOERROR ra | x.child.example. A 203.0.113.0",
	)
	identified := question("www.elsewhere. A").SetEdns0(1232, false)
	identified.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_COOKIE{Code: dns.EDNS0COOKIE, Cookie: "0123456789abcdef"}}
	b.udp(identified)
	if cut, whole := b.udp(question("big.elsewhere. A")), b.tcp(question("big.elsewhere. A")); !cut.Truncated || len(whole.Answer) != 200 {
		t.Errorf("a large answer has TC %v over UDP and %d records over TCP", cut.Truncated, len(whole.Answer))
	}

	start(t, c, Config{Upstreams: []netip.AddrPort{silent, good}, ForwardFor: loopback}).expect("www.elsewhere. A", "NOERROR ra | www.elsewhere. A 203.0.113.0")
	down := start(t, c, Config{Upstreams: []netip.AddrPort{failing}, ForwardFor: loopback})
	down.expect("www.elsewhere. A", "SERVFAIL ra")
	down.awaitMetric("forward_failures_total", 2)

	// With every place taken, outside names fail at once and our own are still answered.
	for range maxForwards {
		b.forwards <- struct{}{}
	}
	b.expect("www.elsewhere. A", "SERVFAIL ra", "ns.example. A", "NOERROR aa ra | ns.example. A 192.0.2.53")
}
