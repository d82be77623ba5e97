package report

import (
	"encoding/xml"
	"path/filepath"
	"reflect"
	"slices"
	"testing"
)

var (
	work = Row{Work: "a < b", Unit: "ms", Ours: Series{Values: Spread{3000, 1234.5, 2000}, Tails: Spread{0.01234}}}
	peer = Series{Name: "etcd", Values: Spread{900, 1100}, Costs: Spread{7}}
)

func TestLine(t *testing.T) {
	const ours, beside = "| a < b | ms | 2,000 (1,230 to 3,000); p99 0.0123 ms | ", "etcd: 1,000 (900 to 1,100); CPU 7 µs | 2 | "
	for want, row := range map[string]Row{
		beside + "≥ 2":               work.Versus(peer, AtLeast, 2),
		beside + "≥ 2.1, **missed**": work.Versus(peer, AtLeast, 2.1),
		beside + "≤ 1.2, **missed**": work.Versus(peer, AtMost, 1.2),
		beside:                       work.Versus(peer, "", 0),
		" |  | ≤ 2,048":              work.Within(2048),
		" |  | ≤ 0, **missed**":      work.Within(0),
	} {
		if got := row.Line(); got != ours+want+" |\n" {
			t.Errorf("got %q, want it to end in %q", got, want)
		}
	}
}

func TestPercentile(t *testing.T) {
	var s Spread
	for i := range 200 {
		s = append(s, float64(200-i))
	}
	if many, one := s.Percentile(99), s[:1].Percentile(99); many != 198 || one != 200 {
		t.Errorf("got %v and %v, want 198 and 200", many, one)
	}
}

func TestChartOfSavedRows(t *testing.T) {
	rows := []Row{work.Versus(peer, AtLeast, 1), work.Within(1), work.Versus(peer, AtMost, 1)}
	path := filepath.Join(t.TempDir(), "results.json")
	if err := Save(path, rows); err != nil {
		t.Fatal(err)
	}
	loaded, err := Load(path)
	if err != nil || !reflect.DeepEqual(loaded, rows) {
		t.Fatalf("loaded %+v, %v", loaded, err)
	}
	type rect struct {
		X     string `xml:"x,attr"`
		Width string `xml:"width,attr"`
		Fill  string `xml:"fill,attr"`
	}
	var chart struct {
		Rects []rect `xml:"rect"`
	}
	if err := xml.Unmarshal([]byte(Chart(loaded)), &chart); err != nil {
		t.Fatal(err)
	}
	// Twice the rate reaches one doubling to the right of level, and twice the time one to the left.
	if want := []rect{{"582.0", "56.0", "#2b7bba"}, {"526.0", "56.0", "#e07b1a"}}; !slices.Equal(chart.Rects[1:], want) {
		t.Errorf("the bars are %v, want %v", chart.Rects[1:], want)
	}
}

func TestOnlyTheTableOfResultsIsReplaced(t *testing.T) {
	const before, after = "# Title\n\n", "\n| Another | table |\n"
	rows := []Row{{Work: "new", Unit: "ms", Ours: Once(1)}}
	if got, err := InPage(before+TableHead+"| old |\n| older |\n"+after, rows); err != nil || got != before+Table(rows)+after {
		t.Errorf("got %q, %v", got, err)
	}
	if _, err := InPage(before+after, rows); err == nil {
		t.Error("a page without the table was accepted")
	}
}
