package glob

import (
	"strings"
	"testing"
)

func TestMatch(t *testing.T) {
	for _, c := range []struct{ pattern, fits, not string }{
		{"", "", "a"},
		{"h?llo", "h/llo", "hllo"},
		{"*a*b", "xaxbxab", "xaxbxa"},
		{"[a-c][^a]", "bb", "ba"},
		{"[c-a]", "b", "d"},
		{`[\]]\*`, "]*", "]x"},
		{"[ab", "b", "["},
		{`a\`, `a\`, "a"},
		{strings.Repeat("a*", 500) + "b", strings.Repeat("a", 4000) + "b", strings.Repeat("a", 4000)},
	} {
		if !Match(c.pattern, c.fits) || Match(c.pattern, c.not) {
			t.Errorf("%.20q should match %.20q and not %.20q", c.pattern, c.fits, c.not)
		}
	}
}

func FuzzMatch(f *testing.F) {
	f.Add("[^a-", "b")
	f.Fuzz(func(t *testing.T, pattern, text string) {
		if Match(pattern, text) && !Match("*"+pattern, "x"+text) {
			t.Errorf("%q matches %q, but not after a star", pattern, text)
		}
	})
}
