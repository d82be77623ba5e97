package dnsfront

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbytest"
)

const exampleZone = `
$ORIGIN example.
$TTL 300
@            SOA   ns hostmaster 1 3600 600 86400 60
             NS    ns
             MX    10 Mail
ns           A     192.0.2.53
mail         A     192.0.2.25
             AAAA  2001:db8::25
www          CNAME web
web          CNAME mail
away         CNAME www.elsewhere.
service      CNAME web.chubby.internal.
lost         CNAME nowhere
ping         CNAME pong
pong         CNAME ping
a.b.c        TXT   "deep"
*.wild       A     192.0.2.80
taken.wild   TXT   "own"
*.alias      CNAME mail
old          DNAME wild
grow         DNAME a-label-that-makes-each-name-much-longer-than-it-was-before.example.
child        NS    ns.child
             NS    ns
             DS    1 13 2 00ff
ns.child     A     192.0.2.54
into         CNAME x.child
odd          TYPE65280 \# 2 abcd
             CAA   0 issue "ca.example"
             HTTPS 1 . alpn="h2"
`

func TestImportedZones(t *testing.T) {
	t.Parallel()
	c := chubbytest.Start(t).Client(t)
	put(t, c, "web", "192.0.2.1")
	putZone(t, c, exampleZone)
	putZone(t, c, "inner.example. 60 SOA ns.example. root.example. 1 1 1 1 1\n@ TXT inner")
	b := start(t, c, Config{})
	const (
		empty    = "NOERROR aa | | example. SOA"
		unknown  = "NXDOMAIN aa | | example. SOA"
		referral = " | child.example. NS ns.child.example., child.example. NS ns.example. | ns.child.example. A 192.0.2.54, ns.example. A 192.0.2.53"
	)
	long := strings.Repeat(strings.Repeat("x", 62)+".", 3) + "grow.example."
	b.expect(
		"example. MX", "NOERROR aa | example. MX 10 Mail.example. | | Mail.example. A 192.0.2.25, Mail.example. AAAA 2001:db8::25",
		"WwW.Example. A", "NOERROR aa | WwW.Example. CNAME web.example., web.example. CNAME mail.example., mail.example. A 192.0.2.25",
		"www.example. CNAME", "NOERROR aa | www.example. CNAME web.example.",
		"web.example. TXT", "NOERROR aa | web.example. CNAME mail.example. | example. SOA",
		"away.example. A", "NOERROR aa | away.example. CNAME www.elsewhere.",
		"service.example. A", "NOERROR aa | service.example. CNAME web, web A 192.0.2.1",
		"lost.example. A", "NXDOMAIN aa | lost.example. CNAME nowhere.example. | example. SOA",
		"ping.example. A", "NOERROR aa | ping.example. CNAME pong.example., pong.example. CNAME ping.example.",
		"b.c.example. A", empty,
		"c.example. TXT", empty,
		"x.c.example. A", unknown,
		"x.y.wild.example. A", "NOERROR aa | x.y.wild.example. A 192.0.2.80",
		"x.wild.example. TXT", empty,
		"taken.wild.example. A", empty,
		"x.taken.wild.example. A", unknown,
		"x.*.wild.example. A", unknown,
		"x.alias.example. A", "NOERROR aa | x.alias.example. CNAME mail.example., mail.example. A 192.0.2.25",
		"x.old.example. A", "NOERROR aa | old.example. DNAME wild.example., x.old.example. CNAME x.wild.example., x.wild.example. A 192.0.2.80",
		"old.example. A", empty,
		long+" A", "YXDOMAIN aa | grow.example. DNAME a-label-that-makes-each-name-much-longer-than-it-was-before.example.",
		"child.example. NS", "NOERROR |"+referral,
		"ns.child.example. A", "NOERROR |"+referral,
		"into.example. A", "NOERROR aa | into.example. CNAME x.child.example."+referral,
		"child.example. DS", "NOERROR aa | child.example. DS 1 13 2 00FF",
		"odd.example. ANY", `NOERROR aa | odd.example. CAA 0 issue "ca.example", odd.example. HTTPS 1 . alpn="h2", odd.example. TYPE65280 \# 2 abcd`,
		"inner.example. TXT", `NOERROR aa | inner.example. TXT "inner"`,
		"x.inner.example. A", "NXDOMAIN aa | | inner.example. SOA",
	)
	if ttl := b.udp(question("x.example. A")).Ns[0].Header().Ttl; ttl != 60 {
		t.Errorf("a denial has a TTL of %d, want the SOA's minimum", ttl)
	}
	check(t, c.Remove(t.Context(), api.ZonesDir+"/inner.example"))
	b.await("inner.example. TXT", unknown)
	check(t, c.Remove(t.Context(), api.ZonesDir+"/example"))
	b.await("example. SOA", "REFUSED")
	b.awaitMetric("zones", 0)
}

func TestAReferralWithoutItsGlueIsTruncated(t *testing.T) {
	t.Parallel()
	c := chubbytest.Start(t).Client(t)
	putZone(t, c, exampleZone+"$GENERATE 1-13 big NS $.big\n$GENERATE 1-13 $.big AAAA 2001:db8::$\n")
	b := start(t, c, Config{})
	if reply := b.udp(question("x.big.example. A")); !reply.Truncated {
		t.Errorf("no TC in %v", reply)
	}
	if reply := b.udp(question("x.big.example. A").SetEdns0(1232, false)); reply.Truncated || len(reply.Extra) != 14 {
		t.Errorf("not all the glue is in %v", reply)
	}
}

// bulkyZone does not fit one file, however it is compressed.
func bulkyZone(serial int) string {
	text := fmt.Appendf(nil, "bulky. 60 SOA ns root %d 1 1 1 1\n", serial)
	for i := range 10_000 {
		text = fmt.Appendf(text, "h%d TXT %x\n", i, sha256.Sum256(fmt.Append(nil, serial, i)))
	}
	return string(text)
}

func (b *bridge) serial(origin string) uint32 {
	b.t.Helper()
	return b.udp(question(origin + " SOA")).Answer[0].(*dns.SOA).Serial
}

func TestDamagedZones(t *testing.T) {
	t.Parallel()
	c := chubbytest.Start(t).Client(t)
	putZone(t, c, bulkyZone(1))
	b := start(t, c, Config{})
	next, err := readZone(t, bulkyZone(2)).Encode()
	check(t, err)
	putZoneFile(t, c, "bulky", next.Contents)
	putZoneFile(t, c, "junk", []byte("junk"))
	putZone(t, c, "chubby.internal. 1 SOA a. b. 1 1 1 1 1\nintruder A 192.0.2.1")
	b.awaitMetric("malformed_zones", 3)
	if b.serial("bulky.") != 1 || !strings.Contains(b.logged(), "is missing") {
		t.Errorf("the old version is not kept, or the log says only %s", b.logged())
	}
	b.expect("intruder A", noName)
	late := start(t, c, Config{})
	late.expect("h1.bulky. TXT", "SERVFAIL")

	// A mirror may copy parts after their manifest.
	for i, part := range next.Parts {
		putZoneFile(t, c, next.Manifest.PartName(i), part)
	}
	for _, b := range []*bridge{b, late} {
		b.awaitMetric("malformed_zones", 2)
		if got := b.serial("bulky."); got != 2 {
			t.Errorf("the serial is %d", got)
		}
	}
}
