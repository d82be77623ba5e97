package zonefile

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chubby/chubby/api"
)

func TestInclude(t *testing.T) {
	outside := t.TempDir()
	folder := filepath.Join(outside, "zones")
	for name, text := range map[string]string{
		"../secret":    "secret TXT x",
		"my hosts":     "\uFEFF@ TXT x\r\n$ORIGIN changed\r\n",
		"sub/outer":    "$INCLUDE inner\n$INCLUDE \"../my hosts\"",
		"sub/inner":    "inner TXT x",
		"sub/bad":      "\n\nbad A x",
		"sub/conflict": "\n@ CNAME x",
		"self":         "$INCLUDE self",
		"empty":        "",
		"wide":         strings.Repeat("$INCLUDE empty\n", 100),
	} {
		path := filepath.Join(folder, name)
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text), 0o600)); err != nil {
			t.Fatal(err)
		}
	}
	if err := errors.Join(os.Symlink("../secret", filepath.Join(folder, "link")), os.Symlink("sub/inner", filepath.Join(folder, "near"))); err != nil {
		t.Fatal(err)
	}
	for text, want := range map[string]string{
		"a TXT x\n$INCLUDE \"my hosts\" sub\n A 192.0.2.1\nb TXT x": `a.z. 60 A 192.0.2.1; a.z. 60 TXT "x"; sub.z. 60 TXT "x"; b.z. 60 TXT "x"`,
		"$INCLUDE sub/outer": `z. 60 TXT "x"; inner.z. 60 TXT "x"`,
		"$INCLUDE near":      `inner.z. 60 TXT "x"`,
		`$INCLUDE "` + filepath.Join(folder, "sub/inner") + `"`: `inner.z. 60 TXT "x"`,
	} {
		if z, err := Read("f", strings.NewReader(head+text), Options{Folder: folder}); err != nil {
			t.Errorf("%q: %v", text, err)
		} else if got := listing(z); got != want {
			t.Errorf("%q\n got %s\nwant %s", text, got, want)
		}
	}
	for text, want := range map[string]string{
		"$INCLUDE ../secret":                  `f: line 2: $INCLUDE of "../secret" is refused: it is outside`,
		"$INCLUDE sub/../../secret":           "it is outside",
		`$INCLUDE "` + outside + `/secret"`:   "it is outside",
		"$INCLUDE link":                       `f: line 2: $INCLUDE of "link": path escapes`,
		"$INCLUDE missing":                    `f: line 2: $INCLUDE of "missing": no such file`,
		"$INCLUDE sub":                        "not an ordinary file",
		"$INCLUDE sub/bad":                    "bad: line 3: the data of the A record",
		"$INCLUDE sub/conflict":               "conflict: line 2: the CNAME record",
		"$INCLUDE self":                       "self: line 1: $INCLUDE is nested over the limit",
		strings.Repeat("$INCLUDE wide\n", 11): "over the limit of 1000 times",
	} {
		if _, err := Read("f", strings.NewReader(head+text), Options{Folder: folder}); !errors.Is(err, api.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q\n got %v\nwant %s", text, err, want)
		}
	}
}
