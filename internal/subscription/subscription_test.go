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

func TestAVeilLosesNoEventAndShowsNoNameFromBeforeAChangeOfRights(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		h := subscription.Handle{Path: dir, Instance: 1, Kinds: rapid.Uint32().Draw(t, "kinds"), After: 1}
		var changes []*chubbyv1.Change
		var rightsAt uint64
		for version := uint64(2); version < 12; version++ {
			next := change(version, rapid.SampledFrom([]string{dir, fmt.Sprint(dir, "/", version), dir + "2/f", api.ACLDir + "/team", api.ACLDir + "/other"}).Draw(t, "path"))
			next.Created, next.Acquired, next.ReadersChanged = rapid.Bool().Draw(t, "created"), rapid.Bool().Draw(t, "acquired"), rapid.Bool().Draw(t, "readers")
			if changes = append(changes, next); next.GetPath() == api.ACLDir+"/team" || next.GetPath() == dir && next.GetReadersChanged() {
				rightsAt = version
			}
		}
		replay := func(namedAfter uint64) (all []string) {
			subscription.Replay([]subscription.Handle{h}, changes, func(events []*chubbyv1.Event, version uint64) bool {
				for _, event := range events {
					if version <= namedAfter {
						event.Child = ""
					}
					all = append(all, fmt.Sprint(version, event.GetKind(), event.GetChild()))
				}
				return true
			})
			return all
		}
		want := replay(rightsAt)
		if h.Veiled.Cover(subscription.Span{To: h.Veil(changes, "team")}); !slices.Equal(replay(0), want) {
			t.Fatalf("got %q, and not %q", replay(0), want)
		}
	})
}

func TestDoubtsComeInTheirPlaceOrAllAtOnce(t *testing.T) {
	var h subscription.History
	h.Doubt("before the stream")
	at, late := h.Start("cell.0"), h.Start("cell.0")
	for version := range uint64(5000) { // More than one message.
		h.Add(change(version+1, dir))
	}
	h.Doubt(dir)
	if first := h.Next("cell", &at); !first.GetMore() || len(first.GetDoubts()) > 0 {
		t.Fatalf("%d changes come with the doubts %v", len(first.GetChanges()), first.GetDoubts())
	}
	if doubts := h.Next("cell", &at).GetDoubts(); len(doubts) != 1 || doubts[0].GetAfter() != 5000 || doubts[0].GetPath() != dir || len(h.Next("cell", &at).GetDoubts()) > 0 {
		t.Fatalf("the doubts are %v", doubts)
	}
	for range 256 {
		h.Doubt(dir + "2")
	}
	if doubts := h.Next("cell", &late).GetDoubts(); len(doubts) != 1 || doubts[0].GetPath() != "" {
		t.Fatalf("a stream that has missed one gets %v", doubts)
	}
}

func TestAProxyGetsTheHistoryInOrderWithoutContents(t *testing.T) {
	var h subscription.History
	for version := range uint64(12_000) {
		h.Add(change(version+1, dir))
	}
	for after, first := range map[string]uint64{"": 2001, "other.5000": 2001, "cell.10": 2001, "cell.5000": 5001, "cell.12000": 12_001, "cell.13000": 13_001} {
		next, at := first, h.Start(after)
		for more := true; more; {
			response := h.Next("cell", &at)
			if want := fmt.Sprint("cell.", next-1); response.GetAfter() != want {
				t.Fatalf("the changes come after %s, and not %s", response.GetAfter(), want)
			}
			subscription.Outline(response)
			more = response.GetMore()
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
