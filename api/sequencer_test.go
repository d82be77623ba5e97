package api_test

import (
	"math"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/chubby/chubby/api"
)

func fitForAHeader(s api.Sequencer) bool {
	return !strings.ContainsFunc(string(s), func(r rune) bool { return r <= ' ' || r > '~' })
}

// Sequencers pass between programs of different versions, so their text is fixed.
func TestSequencerText(t *testing.T) {
	hold := api.Hold{Path: "/ls/prod/a b/c:é", Shared: true, LockGeneration: 7, Fence: 42}
	if got, want := hold.Sequencer("SECRET"), api.Sequencer("v1:shared:7:42:SECRET:/ls/prod/a%20b/c:%C3%A9"); got != want {
		t.Fatalf("got %q, want %q", got, want)
	}
}

func TestEveryHoldSurvivesItsSequencer(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		hold := api.Hold{
			Path:           goodPaths().Draw(t, "path"),
			Shared:         rapid.Bool().Draw(t, "shared"),
			LockGeneration: rapid.Uint64().Draw(t, "generation"),
			Fence:          rapid.Uint64().Draw(t, "fence"),
		}
		sequencer := hold.Sequencer(rapid.StringMatching(`[A-Z2-7]{26}`).Draw(t, "secret"))
		if got, err := sequencer.Hold(); err != nil || got != hold || !fitForAHeader(sequencer) {
			t.Fatalf("%q gave %+v, %v", sequencer, got, err)
		}
	})
}

func TestTheLongestHoldHasASequencer(t *testing.T) {
	path := "/ls/" + strings.Repeat("c", api.MaxComponentLength) + strings.ReplaceAll(longestRest, "n", " ")
	hold := api.Hold{Path: path, LockGeneration: math.MaxUint64, Fence: math.MaxUint64}
	if got, err := hold.Sequencer(strings.Repeat("S", 64)).Hold(); err != nil || got != hold {
		t.Fatalf("got %+v, %v", got, err)
	}
}

var malformedSequencers = []api.Sequencer{
	"",
	"v1:exclusive:1:2:S",
	"v2:exclusive:1:2:S:/ls/c/f",
	"v1:EXCLUSIVE:1:2:S:/ls/c/f",
	"v1:exclusive:-1:2:S:/ls/c/f",
	"v1:exclusive:1:18446744073709551616:S:/ls/c/f",
	"v1:exclusive:1:2:S:/etc/f",
	"v1:exclusive:1:2:S:/ls/c/%2E%2E",
	"v1:exclusive:1:2:S:/ls/c/%zz",
	"v1:exclusive:1:2:S:/ls/c/%00",
	"v1:exclusive:1:2:S:/ls/c/f\n",
	"v1:exclusive:1:2:\xff:/ls/c/f",
	" v1:exclusive:1:2:S:/ls/c/f",
}

func TestMalformedSequencers(t *testing.T) {
	tooLong := api.Hold{Path: "/ls/c/f"}.Sequencer(strings.Repeat("S", 1<<20))
	for _, bad := range append([]api.Sequencer{tooLong}, malformedSequencers...) {
		_, err := bad.Hold()
		refused(t, err, api.ErrInvalid, "is not a sequencer")
	}
}

func FuzzSequencer(f *testing.F) {
	f.Add("v1:shared:7:42:SECRET:/ls/prod/a%20b/c:%C3%A9")
	for _, bad := range malformedSequencers {
		f.Add(string(bad))
	}
	f.Fuzz(func(t *testing.T, text string) {
		hold, err := api.Sequencer(text).Hold()
		if err != nil {
			refused(t, err, api.ErrInvalid, "is not a sequencer")
			return
		}
		if _, _, err := api.SplitPath(hold.Path); err != nil || !fitForAHeader(api.Sequencer(text)) {
			t.Fatalf("%q was accepted as %+v", text, hold)
		}
		if again, err := hold.Sequencer("S").Hold(); err != nil || again != hold {
			t.Fatalf("%+v came back as %+v, %v", hold, again, err)
		}
	})
}
