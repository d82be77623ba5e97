package naming_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client/naming"
)

var longestName = strings.Repeat("a.", 118) + "a"

func TestPath(t *testing.T) {
	for name, want := range map[string]string{
		"0.web.prod":            "prod/web/0",
		"Primary.DB.":           "db/primary",
		"É.K":                   "k/É",
		strings.Repeat("a", 63): strings.Repeat("a", 63),
		longestName:             strings.ReplaceAll(longestName, ".", "/"),
	} {
		if got, err := naming.Path(name); err != nil || got != "/ls/local/names/"+want {
			t.Errorf("Path(%q) = %q, %v; want %q", name, got, err, want)
		}
	}
	for name, cause := range map[string]string{
		"":                      "empty label",
		".":                     "empty label",
		"a..b":                  "empty label",
		"a..":                   "empty label",
		"prod/web":              "slash",
		"a\nb":                  "control",
		"a\xff":                 "UTF-8",
		strings.Repeat("a", 64): "63 bytes",
		longestName + "a":       "237 bytes",
	} {
		if _, err := naming.Path(name); !errors.Is(err, api.ErrInvalid) || !strings.Contains(err.Error(), cause) {
			t.Errorf("Path(%q) = %v; want an error with %q", name, err, cause)
		}
	}
}

func TestName(t *testing.T) {
	if got, err := naming.Name("/ls/east/names/Prod/WEB/É"); err != nil || got != "É.web.prod" {
		t.Errorf("got %q, %v", got, err)
	}
	for path, cause := range map[string]string{
		"/ls/local/names":                                     "not below",
		"/ls/local/namesake/a":                                "not below",
		"/ls/local/names/v1.2/a":                              "has a dot",
		"/ls/local/names/a/":                                  "empty",
		"/ls/local/names/" + strings.Repeat("a", 64):          "63 bytes",
		"/ls/local/names/" + strings.Repeat("a/", 118) + "aa": "237 bytes",
	} {
		if _, err := naming.Name(path); !errors.Is(err, api.ErrInvalid) || !strings.Contains(err.Error(), cause) {
			t.Errorf("Name(%q) = %v; want an error with %q", path, err, cause)
		}
	}
}

// FuzzName checks that the two directions agree on what has a name, and on which.
func FuzzName(f *testing.F) {
	for _, seed := range []string{"0.Web.prod.", "Prod/web/0", "../x", longestName} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if path, err := naming.Path(text); err == nil {
			want, _ := naming.Canonical(text)
			if got, err := naming.Name(path); err != nil || got != want {
				t.Fatalf("Name(%q) = %q, %v; want %q", path, got, err, want)
			}
		}
		if name, err := naming.Name(api.NamesDir + "/" + text); err == nil {
			if path, err := naming.Path(name); err != nil || !strings.EqualFold(path, api.NamesDir+"/"+text) {
				t.Fatalf("Path(%q) = %q, %v", name, path, err)
			}
		}
	})
}
