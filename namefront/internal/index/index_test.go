package index

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/client/naming"
)

func file(path, contents string) client.Change {
	return client.Change{Path: api.NamesDir + "/" + path, File: client.File{Contents: contents}}
}

func apply(t testing.TB, x *Index, change client.Change) {
	if _, fault := x.Apply(change); fault != nil {
		t.Fatal(fault)
	}
}

func lookup(x *Index, names ...string) *chubbyv1.NamesLookupResponse {
	return x.Lookup(&chubbyv1.NamesLookupRequest{Names: names})
}

// model is every node by path. It answers by looking at them all.
type model map[string]client.File

func (m model) answer(name string) (records []string, exists bool) {
	for _, path := range slices.Sorted(maps.Keys(m)) {
		own, err := naming.Name(path)
		instance, fault := naming.Parse(m[path].Contents)
		published := !m[path].Stat.Directory && fault == nil && instance.Published(m[path].Stat)
		exists = exists || err == nil && own == name && (published || m[path].Stat.Directory)
		if err == nil && published && (own == name || Parent(own) == name) {
			records = append(records, own+" "+instance.Host)
		}
	}
	slices.SortStableFunc(records, func(a, b string) int { return strings.Compare(strings.Fields(a)[0], strings.Fields(b)[0]) })
	return records, exists
}

// allows reports whether a change leaves a tree, as all of a cell's do.
func (m model) allows(change client.Change) bool {
	for path := range m {
		if strings.HasPrefix(path, change.Path+"/") {
			return false
		}
	}
	parent := change.Path[:strings.LastIndexByte(change.Path, '/')]
	return parent == api.NamesDir || m[parent].Stat.Directory
}

func describe(records []*chubbyv1.NameRecord) (lines []string) {
	for _, r := range records {
		lines = append(lines, r.GetName()+" "+r.GetHost())
	}
	return lines
}

func TestIndexAgreesWithAScanOfEveryNode(t *testing.T) {
	names := []string{"a", "b", "a.a", "b.a", "a.b", "b.b"}
	rapid.Check(t, func(t *rapid.T) {
		x, m := New(), model{}
		for range 60 {
			change := file(rapid.StringMatching(`[aAb](/([aAb]|a\.b))?`).Draw(t, "path"),
				rapid.SampledFrom([]string{"x", "y", "", `{"host":"z","while_locked":true}`}).Draw(t, "contents"))
			change.Stat.ContentsHeld = rapid.Bool().Draw(t, "held")
			kind := rapid.IntRange(0, 3).Draw(t, "kind")
			change.Stat.Directory, change.Deleted = kind == 2, kind == 3
			if !m.allows(change) {
				continue
			}
			before := lookup(x, names...)
			altered, _ := x.Apply(change)
			if m[change.Path] = change.File; change.Deleted {
				delete(m, change.Path)
			}
			for i, name := range names {
				response := lookup(x, name)
				result := response.GetResults()[0]
				want, exists := m.answer(name)
				if exists != (result.GetError() == nil) || exists && !slices.Equal(describe(result.GetRecords()), want) {
					t.Fatalf("%s is %v; want %v, %v", name, result, want, exists)
				}
				if name != altered && name != Parent(altered) && !proto.Equal(result, before.GetResults()[i]) {
					t.Fatalf("%s changed, but %q was reported", name, altered)
				}
				// A client caches siblings as whole answers.
				if siblings := response.GetSiblings(); len(siblings) > 0 {
					if want, _ := m.answer(siblings[0].GetName()); !slices.Equal(describe(siblings), want) {
						t.Fatalf("the sibling of %s is %v; want %v", name, siblings, want)
					}
				}
			}
		}
		for path := range m {
			_, _ = x.Apply(client.Change{Path: path, Deleted: true})
		}
		if len(x.entries) > 0 {
			t.Fatalf("%d entries outlive their nodes", len(x.entries))
		}
	})
}

func TestBatchesPartitionAService(t *testing.T) {
	x, random, live := New(), rand.New(rand.NewPCG(1, 2)), map[string]bool{}
	apply(t, x, client.Change{Path: api.NamesDir + "/web", File: client.File{Stat: client.Stat{Directory: true}}})
	for _, deletions := range []float64{0, 0.5, 0.9, 0.1, 0.8} {
		for range 10000 {
			label := fmt.Sprint(random.IntN(3000))
			change := file("web/"+label, "host")
			if live[label+".web"], change.Deleted = true, random.Float64() < deletions; change.Deleted {
				delete(live, label+".web")
			}
			apply(t, x, change)
		}
		unseen := maps.Clone(live)
		for name := range unseen {
			response := lookup(x, name)
			batch := append(response.GetResults()[0].GetRecords(), response.GetSiblings()...)
			if len(batch) < minBatch || len(batch) > maxBatch {
				t.Fatalf("%s is in a batch of %d", name, len(batch))
			}
			for _, r := range batch {
				if !unseen[r.GetName()] {
					t.Fatalf("%s is deleted, or in two batches", r.GetName())
				}
				delete(unseen, r.GetName())
			}
		}
		if all := describe(x.Records("web")); len(all) != len(live) || !slices.IsSorted(all) {
			t.Fatalf("the service has %d of %d instances, or is out of order", len(all), len(live))
		}
	}
}

func TestTheFullestResponseFitsInAMessage(t *testing.T) {
	x := New()
	large := string(naming.Instance{Host: "a", Meta: map[string]string{"k": strings.Repeat("v", 30<<10)}}.Marshal())
	var names []string
	for i := range 100 {
		apply(t, x, file(fmt.Sprint("big/", i), large))
		names = append(names, fmt.Sprint(i, ".big"))
	}
	if n := len(lookup(x, "0.big").GetSiblings()); n != 8 {
		t.Errorf("%d large siblings came unasked", n)
	}
	for len(names) < naming.MaxLookupNames {
		names = append(names, strings.Repeat("\x01", naming.MaxNameLength))
	}
	response, kinds := lookup(x, names...), map[string]int{}
	for _, result := range response.GetResults() {
		kinds[result.GetError().GetKind()]++
	}
	if want := map[string]int{"": 68, "over_limit": 32, "invalid": 900}; !maps.Equal(kinds, want) || proto.Size(response) > 4<<20 {
		t.Errorf("%d bytes, with %v; want %v", proto.Size(response), kinds, want)
	}
}

// BenchmarkChange adds and removes an instance. The time should hardly depend on the service's size.
func BenchmarkChange(b *testing.B) {
	for _, size := range []int{1000, 1000000} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			x := New()
			for i := range size {
				apply(b, x, file(fmt.Sprint("web/", i), "192.0.2.1:80"))
			}
			for i := 0; b.Loop(); i++ {
				change := file(fmt.Sprint("web/", i/2*7919%size, "x"), "192.0.2.2:80")
				change.Deleted = i%2 == 1
				apply(b, x, change)
			}
		})
	}
}
