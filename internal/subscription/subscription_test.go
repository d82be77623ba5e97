package subscription_test

import (
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/subscription"
)

const dir = api.Root + "/d"

func change(version uint64, path string) *chubbyv1.Change {
	return &chubbyv1.Change{Path: path, Stat: &chubbyv1.Stat{Version: version, Instance: 1, Size: 6}, Contents: []byte("secret"), Written: true}
}

// Whatever is veiled is covered by an event of its kind, and no name is told from before a change of rights.
func TestAVeilLosesNoKindAndShowsNoEarlierName(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		h := subscription.Handle{Path: dir, Instance: 1, Kinds: rapid.Uint32().Draw(t, "kinds"), After: 1}
		var changes []*chubbyv1.Change
		var rightsAt uint64
		for version := uint64(2); version < 12; version++ {
			next := change(version, rapid.SampledFrom([]string{dir, fmt.Sprint(dir, "/", version), dir + "2/f", api.ACLDir + "/team"}).Draw(t, "path"))
			next.Created, next.Acquired, next.ReadersChanged = rapid.Bool().Draw(t, "created"), rapid.Bool().Draw(t, "acquired"), rapid.Bool().Draw(t, "readers")
			if changes = append(changes, next); next.GetPath() == api.ACLDir+"/team" || next.GetPath() == dir && next.GetReadersChanged() {
				rightsAt = version
			}
		}
		replay := func(from, to uint64) (all []*chubbyv1.Event) {
			subscription.Replay([]subscription.Handle{h}, changes, func(events []*chubbyv1.Event, version uint64) bool {
				if version > from && version <= to {
					all = append(all, events...)
				}
				return true
			})
			return all
		}
		kinds := func(events []*chubbyv1.Event) (mask uint32) {
			for _, event := range events {
				mask |= 1 << event.GetKind()
			}
			return mask
		}
		hidden, shown := replay(0, rightsAt), replay(rightsAt, 99)
		veiled := h.Veil(nil, changes)
		if kinds(veiled) != kinds(hidden) || slices.ContainsFunc(veiled, func(e *chubbyv1.Event) bool { return e.GetChild() != "" }) {
			t.Fatalf("%v stands for %v", veiled, hidden)
		}
		if rest := replay(0, 99); fmt.Sprint(rest) != fmt.Sprint(shown) {
			t.Fatalf("then comes %v, and not %v", rest, shown)
		}
	})
}

func TestAProxyGetsTheHistoryInOrderWithoutContents(t *testing.T) {
	var h subscription.History
	for version := range uint64(12_000) {
		h.Add(change(version+1, dir))
	}
	for after, first := range map[string]uint64{"": 2001, "other.5000": 2001, "cell.10": 2001, "cell.5000": 5001, "cell.12000": 12_001, "cell.13000": 13_001} {
		next := first
		for more := true; more; {
			response := h.Next("cell", after)
			if want := fmt.Sprint("cell.", next-1); response.GetAfter() != want {
				t.Fatalf("the changes come after %s, and not %s", response.GetAfter(), want)
			}
			after, more = subscription.Outline(response), response.GetMore()
			for _, got := range response.GetChanges() {
				if got.GetStat().GetVersion() != next || len(got.GetContents()) > 0 || got.GetStat().GetSize() != 0 || !got.GetWritten() {
					t.Fatalf("change %d is %v", next, got)
				}
				next++
			}
		}
		if next != max(first, 12_001) {
			t.Errorf("from %d the changes end before %d", first, next)
		}
	}
	if kept, _ := h.After(11_999); string(kept[0].GetContents()) != "secret" {
		t.Error("the history itself has lost its contents")
	}
}
