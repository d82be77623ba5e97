package dnsfront

import (
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
	"pgregory.net/rapid"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/dnsfront/internal/authority"
	"github.com/chubby/chubby/dnsfront/internal/wire"
)

// offline returns a responder with data of every kind, and no cell or socket.
func offline(t testing.TB) *responder {
	s := &Server{config: Config{Client: new(client.Client), Logger: slog.New(slog.DiscardHandler), Reverse: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/16")}}}
	check(t, s.config.complete())
	config, err := s.config.authority()
	check(t, err)
	s.store = authority.New(config)
	files := [][2]string{{"alias", "web.chubby.internal"}, {"long", `{"host": "::1", "meta": {"k": "` + strings.Repeat("x", 600) + `"}}`}}
	for directory, n := range map[string]int{"web": 9, "big": 100} {
		for i := range n {
			files = append(files, [2]string{fmt.Sprint(directory, "/", i), fmt.Sprintf("10.0.0.%d:80", i)})
		}
	}
	slices.SortFunc(files, func(a, b [2]string) int { return strings.Compare(a[0], b[0]) })
	for _, file := range files {
		change, err := s.store.Prepare(&client.Change{Path: api.NamesDir + "/" + file[0], File: client.File{Contents: file[1]}, Created: true})
		check(t, err)
		s.store.ChangeNames([]authority.Change{change}, 1)
	}
	s.store.PutZone(authority.Import(readZone(t, exampleZone+`
$GENERATE 1-13 big NS $.big
$GENERATE 1-13 $.big AAAA 2001:db8::$
$GENERATE 1-30 many MX $ host-$.wild
`)))
	s.store.SetCondition(authority.Current)
	return s.newResponder(t.Context())
}

// twins answer the same requests, one by the fast path wherever it can and one never by it.
type twins struct{ fast, general *responder }

type failer interface{ Fatalf(string, ...any) }

func (w twins) compare(t failer, request []byte, from asker) {
	fast, general := w.fast.respond(request, nil, from).reply, w.general.respondGenerally(request, from, false).reply
	if (fast != nil) != wire.IsQuery(request) || (general != nil) != wire.IsQuery(request) {
		t.Fatalf("the replies to %x are %x and %x", request, fast, general)
	}
	if fast == nil {
		return
	}
	limit := begin(request, from).limit
	var replies [2]dns.Msg
	var optional [2][]string
	for i, packed := range [][]byte{fast, general} {
		m := &replies[i]
		if err := m.Unpack(packed); err != nil || len(packed) > limit {
			t.Fatalf("reply %d to %x has %d bytes of %d: %v", i, request, len(packed), limit, err)
		}
		m.Extra = slices.DeleteFunc(m.Extra, func(rr dns.RR) bool {
			if rr.Header().Rrtype == dns.TypeOPT {
				return false
			}
			optional[i] = append(optional[i], strings.ToLower(rr.String()))
			return true
		})
	}
	// The paths compress differently, which may change the case of a name and how many optional records fit.
	both := min(len(optional[0]), len(optional[1]))
	if !strings.EqualFold(replies[0].String(), replies[1].String()) || !slices.Equal(replies[0].Question, replies[1].Question) ||
		!slices.Equal(optional[0][:both], optional[1][:both]) || from.stream && len(optional[0]) != len(optional[1]) {
		t.Fatalf("to %x the fast path says\n%v%v\nand the general one\n%v%v", request, &replies[0], optional[0], &replies[1], optional[1])
	}
}

var sampleNames = []string{
	"web" + suffix, "big" + suffix, "0.web" + suffix, "_web._tcp" + suffix, "alias" + suffix, "long" + suffix, suffix[1:], "1.0.0.10.in-addr.arpa.",
	"example.", "www.example.", "wild.example.", "old.example.", "child.example.", "big.example.", "many.example.", "odd.example.", "into.example.",
	"ping.example.", "lost.example.", "grow.example.", "elsewhere.",
}

func TestTheFastPathAgreesWithTheGeneralOne(t *testing.T) {
	w := twins{offline(t), offline(t)}
	types := []uint16{dns.TypeA, dns.TypeAAAA, dns.TypeSRV, dns.TypeTXT, dns.TypeANY, dns.TypeNS, dns.TypeSOA, dns.TypeMX, dns.TypePTR, dns.TypeCNAME, dns.TypeDS}
	rapid.Check(t, func(t *rapid.T) {
		condition := rapid.SampledFrom([]authority.Condition{authority.Current, authority.Current, authority.Stale, authority.Expired}).Draw(t, "condition")
		w.fast.store.SetCondition(condition)
		w.general.store.SetCondition(condition)
		prefix := rapid.SampledFrom([]string{"", "", "", "x.", "*.", `\.\000.`, strings.Repeat(strings.Repeat("y", 62)+".", 3)}).Draw(t, "prefix")
		query := new(dns.Msg)
		query.RecursionDesired, query.CheckingDisabled = rapid.Bool().Draw(t, "RD"), rapid.Bool().Draw(t, "CD")
		if rapid.Bool().Draw(t, "EDNS") {
			query.SetEdns0(rapid.Uint16Range(400, 1400).Draw(t, "size"), rapid.Bool().Draw(t, "DO"))
		}
		upper, from := rapid.Bool().Draw(t, "upper"), asker{stream: rapid.Bool().Draw(t, "stream")}
		for _, name := range sampleNames {
			if name = prefix + name; upper {
				name = strings.ToUpper(name)
			}
			query.Question = []dns.Question{{Name: name, Qtype: rapid.SampledFrom(types).Draw(t, "type"), Qclass: dns.ClassINET}}
			request, err := query.Pack()
			if err != nil || !new(wire.Query).Parse(request) {
				t.Fatalf("the fast path declines %v: %v", query, err)
			}
			w.compare(t, request, from)
		}
	})
}

func FuzzRespond(f *testing.F) {
	for _, name := range sampleNames {
		for _, query := range []*dns.Msg{question(name + " ANY"), question("x."+name+" A").SetEdns0(1232, true)} {
			packed, err := query.Pack()
			check(f, err)
			f.Add(packed, false)
		}
	}
	w := twins{offline(f), offline(f)}
	f.Fuzz(func(t *testing.T, request []byte, stream bool) { w.compare(t, request, asker{stream: stream}) })
}

var commonQuestions = []string{"0.web A", "web A", "WEB SRV", "big A", "big SRV", "unknown A", "0.web AAAA", "www.example. A", "x.wild.example. A", "elsewhere. A"}

func TestCommonQueriesDoNotAllocate(t *testing.T) {
	r, buf := offline(t), make([]byte, 0, wire.MaxUDPSize)
	for _, asked := range commonQuestions {
		request, err := question(asked).SetEdns0(1232, false).Pack()
		check(t, err)
		if n := testing.AllocsPerRun(100, func() { r.respond(request, buf, asker{}) }); n != 0 {
			t.Errorf("%s allocates %v times", asked, n)
		}
	}
}

func BenchmarkRespond(b *testing.B) {
	r, buf := offline(b), make([]byte, 0, wire.MaxUDPSize)
	for _, asked := range commonQuestions {
		request, err := question(asked).SetEdns0(1232, false).Pack()
		check(b, err)
		b.Run(asked, func(b *testing.B) {
			for b.Loop() {
				r.respond(request, buf, asker{})
			}
		})
	}
}
