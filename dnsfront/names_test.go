package dnsfront

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
)

func TestNames(t *testing.T) {
	t.Parallel()
	c := chubbytest.Start(t).Client(t)
	long := strings.Repeat("x", 600)
	put(t, c,
		"prod/web/0", "192.0.2.1:80",
		"prod/web/1", " [2001:db8::1]:81\r\n",
		"prod/web/2", `{"host": "192.0.2.2", "port": 82, "priority": 1, "weight": 7, "meta": {"zone": "a", "odd": "\"\\"}}`,
		"prod/web/3", "192.0.2.1:83",
		"prod/web/deeper/0", "192.0.2.99",
		"prod/web/bad", "not an address",
		"prod/Mixed/Case", "192.0.2.3",
		"prod/db/0", "db.example.org:5432",
		"front", "middle.chubby.internal",
		"middle", "web.prod.chubby.internal",
		"dangling", "gone.chubby.internal",
		"loop", "loop.chubby.internal",
		"long", `{"host": "198.51.100.1", "meta": {"k": "`+long+`"}}`,
	)
	check(t, c.Mkdir(t.Context(), api.NamesDir+"/empty"))
	b := start(t, c, Config{Reverse: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/28"), netip.MustParsePrefix("2001:db8::/32")}})
	reverse6, err := dns.ReverseAddr("2001:db8::1")
	check(t, err)
	services := func(name string) string {
		return fmt.Sprintf("NOERROR aa | %[1]s SRV 0 0 80 0.web.prod, %[1]s SRV 0 0 81 1.web.prod, %[1]s SRV 0 0 83 3.web.prod, %[1]s SRV 1 7 82 2.web.prod", name) +
			" | | 0.web.prod A 192.0.2.1, 1.web.prod AAAA 2001:db8::1, 2.web.prod A 192.0.2.2, 3.web.prod A 192.0.2.1"
	}
	b.expect(
		"0.web.prod A", "NOERROR aa | 0.web.prod A 192.0.2.1",
		"1.web.prod AAAA", "NOERROR aa | 1.web.prod AAAA 2001:db8::1",
		"0.db.prod A", "NOERROR aa | 0.db.prod CNAME db.example.org.",
		"0.db.prod AAAA", "NOERROR aa | 0.db.prod CNAME db.example.org.",
		"web.prod A", "NOERROR aa | web.prod A 192.0.2.1, web.prod A 192.0.2.2",
		"web.prod AAAA", "NOERROR aa | web.prod AAAA 2001:db8::1",
		"web.prod SRV", services("web.prod"),
		"_web._tcp.prod SRV", services("_web._tcp.prod"),
		"0.web.prod SRV", "NOERROR aa | 0.web.prod SRV 0 0 80 0.web.prod | | 0.web.prod A 192.0.2.1",
		"db.prod SRV", "NOERROR aa | db.prod SRV 0 0 5432 db.example.org.",
		"2.web.prod TXT", `NOERROR aa | 2.web.prod TXT "odd=\"\\", 2.web.prod TXT "zone=a"`,
		"long TXT", fmt.Sprintf(`NOERROR aa | long TXT "k=%s" "%s" "%s"`, long[:253], long[:255], long[:92]),
		"0.web.prod ANY", "NOERROR aa | 0.web.prod A 192.0.2.1, 0.web.prod SRV 0 0 80 0.web.prod",
		"case.mixed.prod A", "NOERROR aa | case.mixed.prod A 192.0.2.3",
		"mIXED.PrOd.CHUBBY.internal. A", "NOERROR aa | mIXED.PrOd.CHUBBY.internal. A 192.0.2.3",
		"front A", "NOERROR aa | front CNAME middle, middle CNAME web.prod, web.prod A 192.0.2.1, web.prod A 192.0.2.2",
		"dangling A", "NXDOMAIN aa | dangling CNAME gone | chubby.internal. SOA",
		"loop A", "NOERROR aa | loop CNAME loop",

		"1.2.0.192.in-addr.arpa. PTR", "NOERROR aa | 1.2.0.192.in-addr.arpa. PTR 0.web.prod, 1.2.0.192.in-addr.arpa. PTR 3.web.prod",
		reverse6+" PTR", "NOERROR aa | "+reverse6+" PTR 1.web.prod",
		"0.8.b.d.0.1.0.0.2.ip6.arpa. A", "NOERROR aa | | 8.b.d.0.1.0.0.2.ip6.arpa. SOA",
		"9.2.0.192.in-addr.arpa. PTR", "NXDOMAIN aa | | 2.0.192.in-addr.arpa. SOA",
		"99.2.0.192.in-addr.arpa. PTR", "REFUSED",

		"0.web.prod AAAA", noData,
		"0.web.prod HTTPS", noData,
		"0.web.prod TXT", noData,
		"prod A", noData,
		"empty A", noData,
		"db.prod A", noData,
		"_tcp.prod A", noData,
		"_web._tcp.prod A", noData,
		"chubby.internal. A", noData,
		"bad.web.prod A", noName,
		"x.0.web.prod A", noName,
		"_mail._tcp.prod SRV", noName,
		"_tcp.staging A", noName,
		"example.org A", noName,
		"chubby.internal. SOA", "NOERROR aa | chubby.internal. SOA",
		"chubby.internal. NS", "NOERROR aa | chubby.internal. NS localhost.",
		"example.org. A", "REFUSED",
		"internal. NS", "REFUSED",
		"notchubby.internal. A", "REFUSED",
		". NS", "REFUSED",
	)

	if got := b.metric("malformed_names"); got != 1 || !strings.Contains(b.logged(), "names/prod/web/bad") {
		t.Errorf("%v malformed names, and the log says %s", got, b.logged())
	}
	anyClass := question("0.web.prod ANY")
	anyClass.Question[0].Qclass = dns.ClassANY
	if reply := b.udp(anyClass); len(reply.Answer) != 2 || reply.Answer[0].Header().Class != dns.ClassINET || reply.Answer[0].Header().Ttl != 5 {
		t.Errorf("type ANY and class ANY, as Java asks: %v", reply)
	}
	for _, asked := range []string{"web.prod A", "front A"} {
		last := map[string]int{}
		for range 10 {
			answer := b.udp(question(asked)).Answer
			last[show(answer[len(answer)-1])]++
		}
		if last["web.prod A 192.0.2.1"] != 5 || last["web.prod A 192.0.2.2"] != 5 {
			t.Errorf("%s does not rotate evenly: %v", asked, last)
		}
	}
}

func TestChangesAreFollowed(t *testing.T) {
	t.Parallel()
	c := chubbytest.Start(t).Client(t)
	b := start(t, c, Config{Reverse: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}})
	b.expect("web A", noName)
	put(t, c, "web/0", "192.0.2.1", "web/1", "192.0.2.2")
	b.await("web A", "NOERROR aa | web A 192.0.2.1, web A 192.0.2.2")
	put(t, c, "web/0", "192.0.2.3", "web/1", "{")
	b.await("web A", "NOERROR aa | web A 192.0.2.3")
	b.expect("1.web A", noName, "1.2.0.192.in-addr.arpa. PTR", "NXDOMAIN aa | | 2.0.192.in-addr.arpa. SOA")
	b.awaitMetric("malformed_names", 1)
	for _, path := range []string{"/web/0", "/web/1"} {
		check(t, c.Remove(t.Context(), api.NamesDir+path))
	}
	b.await("web A", noData)
	b.awaitMetric("malformed_names", 0)
	check(t, c.Remove(t.Context(), api.NamesDir+"/web"))
	b.await("web A", noName)

	h, err := c.Open(t.Context(), api.NamesDir+"/primary", client.OpenOptions{Write: true, Create: client.MayCreate})
	check(t, err)
	_, err = h.Acquire(t.Context(), client.LockOptions{Contents: []byte(`{"host": "192.0.2.7", "while_locked": true}`)})
	check(t, err)
	b.await("primary A", "NOERROR aa | primary A 192.0.2.7")
	check(t, h.Release(t.Context()))
	b.await("primary A", noName)
}

func TestAnAcknowledgedWriteIsInTheNextAnswer(t *testing.T) {
	t.Parallel()
	c := chubbytest.Start(t).Client(t)
	b := start(t, c, Config{})
	// A write that has taken the whole wait has given up on the bridge, which then owes nothing until it catches up.
	const timelyWait = 100 * time.Millisecond
	behind := false
	for i, checked := 0, 0; checked < 100; i++ {
		address := fmt.Sprintf("10.0.%d.%d", i>>8, i&255)
		began := time.Now()
		put(t, c, "web", address)
		switch want := "NOERROR aa | web A " + address; {
		case i == 2000:
			t.Fatalf("only %d of %d writes were acknowledged in time", checked, i)
		case time.Since(began) >= timelyWait:
			behind = true
		case behind:
			b.await("web A", want)
			behind = false
		default:
			b.expect("web A", want)
			checked++
		}
	}
}

func TestDomainAndTTL(t *testing.T) {
	t.Parallel()
	c := chubbytest.Start(t).Client(t)
	put(t, c, "ns", "192.0.2.53")
	for ttl, want := range map[time.Duration]uint32{time.Minute: 60, NoTTL: 0} {
		b := start(t, c, Config{Domain: "Svc.Example", TTL: ttl, NameServers: []string{"ns.svc.example"}})
		b.expect("svc.example. NS", "NOERROR aa | svc.example. NS ns.svc.example. | | ns.svc.example. A 192.0.2.53", "ns A", "REFUSED")
		address, soa := b.udp(question("ns.svc.example. A")).Answer[0], b.udp(question("no.svc.example. A")).Ns[0].(*dns.SOA)
		if address.Header().Ttl != want || soa.Hdr.Ttl != want || soa.Minttl != want {
			t.Errorf("want a TTL of %d: %v, %v", want, address, soa)
		}
	}
}
