package rules

import (
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/chubby/chubby/api"
)

func TestACLFilesAsPeopleSaveThem(t *testing.T) {
	for name, contents := range map[string]string{
		"clean":        "al\nbo\n",
		"no last line": "al\nbo",
		"Notepad":      "\uFEFFal\r\nbo\r\n",
		"old Mac":      "al\rbo\r",
		"UTF-16":       "\xff\xfea\x00l\x00\r\x00\n\x00b\x00o\x00",
		"spaces":       "  al\t\n\n\u00a0bo \n \n",
		"comments":     "# the team\nal # lead\nbo\n#cy\n",
		"joined":       "\uFEFFal\n\uFEFFbo\nal\n",
	} {
		list, err := parseACL([]byte(contents))
		if got := slices.Sorted(maps.Keys(list)); err != nil || !slices.Equal(got, []string{"al", "bo"}) {
			t.Errorf("%s: %q, %v", name, got, err)
		}
	}
	for contents, want := range map[string]string{
		"al\nbo cy":              `line 2: principal "bo cy" has ' '`,
		"al,bo":                  `line 1: principal "al,bo" has ','`,
		"al\u200b":               `'\u200b'`,
		"al\nJos\xe9":            "line 2 is not valid UTF-8",
		"a\x00l\x00":             "NUL",
		strings.Repeat("a", 129): "128 bytes",
	} {
		if _, err := parseACL([]byte(contents)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, want %s", contents, err, want)
		}
	}
}

func FuzzParseACL(f *testing.F) {
	f.Add([]byte("\uFEFFalice # x\r\nbob"))
	f.Add([]byte("\xff\xfea\x00"))
	f.Fuzz(func(t *testing.T, contents []byte) {
		list, err := parseACL(contents)
		if err != nil {
			if api.KindOf(err) != api.ErrInvalid {
				t.Fatalf("the error %v has kind %q", err, api.KindOf(err))
			}
			return
		}
		again, err := parseACL([]byte(strings.Join(slices.Collect(maps.Keys(list)), "\n")))
		if err != nil || !maps.Equal(list, again) {
			t.Fatalf("%v became %v, %v", list, again, err)
		}
	})
}
