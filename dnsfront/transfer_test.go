package dnsfront

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testport"
)

// fetch returns the records of a transfer, sorted, but for the SOA at each end.
func (b *bridge) fetch(query *dns.Msg) []string {
	b.t.Helper()
	messages, err := (&dns.Transfer{ReadTimeout: testenv.Patience}).In(query, b.Addr())
	check(b.t, err)
	var lines []string
	for message := range messages {
		check(b.t, message.Error)
		for _, rr := range message.RR {
			lines = append(lines, show(rr))
		}
	}
	if soa := query.Question[0].Name + " SOA"; lines[0] != soa || lines[len(lines)-1] != soa {
		b.t.Fatalf("the transfer runs from %s to %s", lines[0], lines[len(lines)-1])
	}
	return slices.Sorted(slices.Values(lines[1:max(1, len(lines)-1)]))
}

func TestTransfers(t *testing.T) {
	t.Parallel()
	c := chubbytest.Start(t).Client(t)
	put(t, c, "web/0", "192.0.2.1:80", "alias", "example.org:1")
	putZone(t, c, bulkyZone(5))
	secondary := netip.MustParseAddrPort(testport.Address(testport.Reserve(t)))
	b := start(t, c, Config{Secondaries: []netip.AddrPort{secondary}, Reverse: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}})
	for origin, want := range map[string]string{
		"chubby.internal.": "0.web A 192.0.2.1, 0.web SRV 0 0 80 0.web, _0._tcp.web SRV 0 0 80 0.web, _0._udp.web SRV 0 0 80 0.web, " +
			"_alias._tcp SRV 0 0 1 example.org., _alias._udp SRV 0 0 1 example.org., _web._tcp SRV 0 0 80 0.web, _web._udp SRV 0 0 80 0.web, " +
			"alias CNAME example.org., chubby.internal. NS localhost., web A 192.0.2.1, web SRV 0 0 80 0.web",
		"2.0.192.in-addr.arpa.": "1.2.0.192.in-addr.arpa. PTR 0.web, 2.0.192.in-addr.arpa. NS localhost.",
	} {
		if got := strings.Join(b.fetch(question(origin+" AXFR")), ", "); got != want {
			t.Errorf("%s\n got %s\nwant %s", origin, got, want)
		}
	}
	var want []string
	for _, record := range readZone(t, bulkyZone(5)).Records[1:] {
		want = append(want, record.Name.String()+` TXT "`+record.Body.Data()[1:]+`"`)
	}
	slices.Sort(want)
	for _, query := range []*dns.Msg{question("bulky. AXFR"), new(dns.Msg).SetIxfr("bulky.", 4, ".", ".")} {
		if got := b.fetch(query); !slices.Equal(got, want) {
			t.Errorf("%v gives %d records, or the wrong ones", query.Question, len(got))
		}
	}

	closed := start(t, c, Config{})
	for _, test := range []struct {
		reply *dns.Msg
		want  string
	}{
		{b.tcp(new(dns.Msg).SetIxfr("bulky.", 5, ".", ".")), "NOERROR aa | bulky. SOA"},
		{b.udp(new(dns.Msg).SetIxfr("bulky.", 4, ".", ".")), "NOERROR aa | bulky. SOA"},
		{b.udp(question("bulky. AXFR")), "NOTIMP"},
		{b.tcp(question("h1.bulky. AXFR")), "NOTAUTH"},
		{b.tcp(question("elsewhere. AXFR")), "NOTAUTH"},
		{closed.tcp(question("bulky. AXFR")), "REFUSED"},
		{closed.tcp(new(dns.Msg).SetIxfr("bulky.", 4, ".", ".")), "REFUSED"},
	} {
		if got := summary(test.reply); got != test.want {
			t.Errorf("%v: got %s, want %s", test.reply.Question, got, test.want)
		}
	}
	listed := &Server{config: Config{Secondaries: []netip.AddrPort{netip.MustParseAddrPort("192.0.2.2:53")}}}
	if listed.isSecondary(secondary.Addr()) {
		t.Error("a host that is not listed may transfer zones")
	}
}

func TestNotifyIsRepeatedUntilAnswered(t *testing.T) {
	t.Parallel()
	c := chubbytest.Start(t).Client(t)
	notified := make(chan string, 100)
	var lost atomic.Bool
	secondary := peer(t, func(w dns.ResponseWriter, m *dns.Msg) {
		if m.Opcode == dns.OpcodeNotify && lost.Swap(true) {
			_ = w.WriteMsg(new(dns.Msg).SetReply(m))
			notified <- m.Question[0].Name
		}
	})
	start(t, c, Config{Secondaries: []netip.AddrPort{secondary}})
	for _, step := range []struct {
		change func()
		want   string
	}{
		{func() {}, "chubby.internal."},
		{func() { putZone(t, c, exampleZone) }, "example."},
		{func() { put(t, c, "web", "192.0.2.1") }, "chubby.internal."},
	} {
		step.change()
		for testenv.Receive(t, notified) != step.want {
			t.Log("a NOTIFY was repeated")
		}
	}
}

func TestSerialsAgree(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	c := cell.Client(t)
	first := start(t, cell.Client(t), Config{})
	last := first.serial("chubby.internal.")
	for i, change := range []func(){
		func() { put(t, c, "a", "192.0.2.1", "b", "192.0.2.2") },
		func() { check(t, c.Remove(t.Context(), api.NamesDir+"/b")) },
		func() { put(t, c, "a", "192.0.2.3"); putZone(t, c, exampleZone) },
		func() { check(t, c.Remove(t.Context(), api.NamesDir+"/a")); cell.Restart(0) },
	} {
		change()
		fresh := start(t, cell.Client(t), Config{})
		serial := fresh.serial("chubby.internal.")
		if int32(serial-last) <= 0 {
			t.Errorf("change %d takes the serial from %d to %d", i, last, serial)
		}
		last = serial
		testenv.Eventually(t, func() error {
			if got := first.serial("chubby.internal."); got != serial {
				return fmt.Errorf("after change %d an old bridge has %d and a new one %d", i, got, serial)
			}
			return nil
		})
		fresh.stop()
	}
}
