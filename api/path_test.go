package api_test

import (
	"errors"
	"path"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"pgregory.net/rapid"

	"github.com/chubby/chubby/api"
)

// refused checks an error's kind, and that its message names the cause and is safe to print.
func refused(t testing.TB, err error, kind api.Kind, cause string) {
	t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), cause) {
		t.Fatalf("got %v; want kind %q, mentioning %q", err, kind, cause)
	}
	if text := err.Error(); !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl) || len(text) > 1500 {
		t.Fatalf("the message is not one short line of text: %q", text)
	}
}

var longestRest = strings.Repeat("/"+strings.Repeat("n", api.MaxComponentLength), api.MaxPathLength/(api.MaxComponentLength+1))

func TestSplitPath(t *testing.T) {
	for _, want := range []struct{ cell, rest string }{
		{"local", ""},
		{"local", "/a"},
		{"Prod-1.eu_west", "/a/b"},
		{"local", "/.../.a/ /%2F/\\/日本/\uFFFD"},
		{"local", longestRest},
	} {
		cell, rest, err := api.SplitPath("/ls/" + want.cell + want.rest)
		if err != nil || cell != want.cell || rest != want.rest {
			t.Errorf("got %q, %q, %v; want %q", cell, rest, err, want)
		}
	}
}

func TestBadPathsNameTheirFault(t *testing.T) {
	for cause, paths := range map[string][]string{
		"does not start with /ls/": {"", "/", "/ls", "ls/local", " /ls/local", "/LS/local", "\uFEFF/ls/local", strings.Repeat("x", 1<<20)},
		"cell's name is empty":     {"/ls/", "/ls//a"},
		"only ASCII":               {"/ls/é", "/ls/host:7400/a", "/ls/local "},
		"doubled or final slash":   {"/ls/local/", "/ls/local//a", "/ls/local/a/"},
		`"." or ".."`:              {"/ls/local/.", "/ls/local/a/../b", "/ls/../etc"},
		"control character":        {"/ls/local/\x00", "/ls/local/a\r", "/ls/local/\x1b[2J", "/ls/local/\x7f", "/ls/local/\u0085"},
		"UTF-8":                    {"/ls/local/\xff", "/ls/local/\xc3/\xa9", "/ls/local/\xed\xa0\x80"},
		"255 bytes":                {"/ls/local/" + strings.Repeat("é", 128), "/ls/" + strings.Repeat("c", 256)},
		"4096 bytes":               {"/ls/local" + longestRest[:api.MaxPathLength-1] + "/n"},
	} {
		for _, bad := range paths {
			_, _, err := api.SplitPath(bad)
			refused(t, err, api.ErrInvalid, cause)
		}
	}
	refused(t, api.CheckComponent("a/b"), api.ErrInvalid, "slash")
	refused(t, api.CheckCellName("a b"), api.ErrInvalid, "only ASCII")
}

func goodPaths() *rapid.Generator[string] {
	cell := rapid.StringMatching(`[A-Za-z0-9_-][A-Za-z0-9_.-]{0,9}`)
	component := rapid.StringMatching(`([^/\p{Cc}]|[ %:?#+]){1,20}`).Filter(func(s string) bool { return s != "." && s != ".." })
	return rapid.Custom(func(t *rapid.T) string {
		return strings.Join(append([]string{"/ls", cell.Draw(t, "cell")}, rapid.SliceOfN(component, 0, 6).Draw(t, "components")...), "/")
	})
}

func TestAPathOfGoodComponentsIsGood(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		good := goodPaths().Draw(t, "path")
		if cell, rest, err := api.SplitPath(good); err != nil || "/ls/"+cell+rest != good {
			t.Fatalf("got %q, %q, %v", cell, rest, err)
		}
	})
}

// FuzzSplitPath checks that an accepted path has one spelling and a good parent.
func FuzzSplitPath(f *testing.F) {
	for _, seed := range []string{"/ls/local", "/ls/c/a/b", "/ls/c/a/../b", "/ls/c//", "/ls/c/\xff", ""} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, given string) {
		cell, rest, err := api.SplitPath(given)
		if err != nil {
			refused(t, err, api.ErrInvalid, "path")
			return
		}
		if "/ls/"+cell+rest != given || path.Clean(given) != given || api.CheckCellName(cell) != nil || !utf8.ValidString(given) {
			t.Fatalf("%q was accepted as %q and %q", given, cell, rest)
		}
		if _, _, err := api.SplitPath(path.Dir(given)); rest != "" && (err != nil || api.CheckComponent(path.Base(given)) != nil) {
			t.Fatalf("%q was accepted, but not its parent or its name", given)
		}
	})
}
