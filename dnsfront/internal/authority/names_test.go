package authority

import (
	"fmt"
	"maps"
	"net/netip"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
	"pgregory.net/rapid"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/zone"
)

const domain zone.Name = "\x04test\x00"

func newStore() *Store {
	s := New(Config{Domain: domain, TTL: 5, NameServers: []zone.Name{domain}, Reverse: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}})
	s.SetCondition(Current)
	return s
}

// write makes one change. Empty contents delete the file.
func write(s *Store, path, contents string) {
	change, _ := s.Prepare(&client.Change{Path: api.NamesDir + "/" + path, File: client.File{Contents: contents}, Deleted: contents == ""})
	s.ChangeNames([]Change{change}, 1)
}

// state is every record, and every name that exists.
func state(s *Store) []string {
	lines := []string{fmt.Sprint(s.Instances())}
	for _, origin := range s.NameOrigins() {
		records, _ := s.Transfer(origin)
		for _, r := range records {
			lines = append(lines, fmt.Sprintf("%v %q", r.Name, r.Body))
		}
	}
	for name := range s.names.nodes {
		lines = append(lines, name.String())
	}
	slices.Sort(lines)
	return lines
}

func TestChangesLeaveWhatALoadWould(t *testing.T) {
	paths := rapid.SampledFrom([]string{"a", "A", "b", "B/0", "B/1", "c/x", "c/X", "C/x", "c/x/y/z", "big/0", "big/64", "big/x"})
	contents := rapid.SampledFrom([]string{"", "", "10.0.0.1", "10.0.0.1:80", "10.0.1.64", "::1", "one.example", "two.example", "{", `{"host": "10.0.0.2", "meta": {"k": "v"}}`})
	rapid.Check(t, func(t *rapid.T) {
		changed, files := newStore(), map[string]string{}
		change := func(path, contents string) {
			files[path] = contents
			write(changed, path, contents)
		}
		for i := range rapid.SampledFrom([]int{0, indexAbove, indexAbove + 2}).Draw(t, "size") {
			change(fmt.Sprint("big/", i), fmt.Sprint("10.0.1.", i))
		}
		for range rapid.IntRange(1, 40).Draw(t, "steps") {
			change(paths.Draw(t, "path"), contents.Draw(t, "contents"))
		}
		loaded := newStore()
		for _, path := range slices.Sorted(maps.Keys(files)) {
			write(loaded, path, files[path])
		}
		if got, want := state(changed), state(loaded); !slices.Equal(got, want) {
			t.Fatalf("after changes:\n%s\nafter a load:\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
		}
	})
}

func TestWorkDoesNotGrowWithTheDirectory(t *testing.T) {
	cost := func(size int) (bytes uint64, records int) {
		s := newStore()
		for i := range size {
			write(s, fmt.Sprint("web/", i), fmt.Sprintf("172.16.%d.%d", i>>8, i&255))
		}
		for _, set := range s.names.nodes["\x03web"+domain].group.sets {
			if set.index == nil {
				t.Errorf("a change searches all %d records of a set", size)
			}
		}
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		for i := range 200 {
			write(s, "web/7", fmt.Sprint("192.0.2.", i))
		}
		runtime.ReadMemStats(&after)
		r := s.NewResolver()
		r.Resolve([]byte("\x03web"+domain), dns.TypeA, 512)
		return after.TotalAlloc - before.TotalAlloc, len(r.Reply.Answer)
	}
	smallBytes, smallRecords := cost(300)
	if bytes, records := cost(30_000); bytes > 2*smallBytes || records != smallRecords {
		t.Errorf("among 300 names changes allocate %d bytes and a query visits %d records; among 30,000, %d and %d", smallBytes, smallRecords, bytes, records)
	}
}

func TestReverseZones(t *testing.T) {
	for network, want := range map[string]string{
		"10.0.0.0/8":    "10.in-addr.arpa.",
		"172.16.0.0/15": "16.172.in-addr.arpa. 17.172.in-addr.arpa.",
		"192.0.2.6/31":  "6.2.0.192.in-addr.arpa. 7.2.0.192.in-addr.arpa.",
		"fc00::/7":      "c.f.ip6.arpa. d.f.ip6.arpa.",
	} {
		var got []string
		for top := range reverseZones(netip.MustParsePrefix(network)) {
			got = append(got, top.String())
		}
		if strings.Join(got, " ") != want {
			t.Errorf("%s: got %v, want %s", network, got, want)
		}
	}
}

func TestANameKeepsAncestorsThatWereNeverShown(t *testing.T) {
	s := newStore()
	r := s.NewResolver()
	for _, step := range []struct {
		contents string
		want     int
	}{{"192.0.2.1", dns.RcodeSuccess}, {"", dns.RcodeNameError}} {
		write(s, "a/b/c/0", step.contents)
		for name := "\x01c\x01b\x01a" + domain; name != domain; name = name.Parent() {
			if r.Resolve([]byte(name), dns.TypeNS, 512); r.Reply.Rcode != step.want {
				t.Errorf("with %q, %v has code %d", step.contents, name, r.Reply.Rcode)
			}
		}
	}
}
