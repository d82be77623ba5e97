package naming

import (
	"slices"
	"strings"

	"github.com/chubby/chubby/api"
)

const (
	// MaxLabelLength is the most bytes between two dots of a name, as in DNS.
	MaxLabelLength = 63
	// MaxNameLength is the most bytes in a name: what DNS leaves of its 253
	// beside the default domain, chubby.internal.
	MaxNameLength = 237
)

// Canonical returns the one spelling of a name: in lower case, and without a
// final dot. It fails with api.ErrInvalid for text that no file can be named by.
func Canonical(name string) (string, error) {
	bare := strings.TrimSuffix(name, ".")
	if len(bare) > MaxNameLength {
		return "", api.Errorf(api.ErrInvalid, "name %.100q... is longer than the limit of %d bytes", name, MaxNameLength)
	}
	for label := range strings.SplitSeq(bare, ".") {
		switch {
		case label == "":
			return "", api.Errorf(api.ErrInvalid, "name %q has an empty label; a name looks like 0.web.prod", name)
		case strings.Contains(label, "/"):
			return "", api.Errorf(api.ErrInvalid, "name %q has a slash; a name looks like 0.web.prod, not like a path", name)
		case len(label) > MaxLabelLength:
			return "", api.Errorf(api.ErrInvalid, "name %q has a label longer than the limit of %d bytes", name, MaxLabelLength)
		case api.CheckComponent(label) != nil:
			return "", api.Errorf(api.ErrInvalid, "name %q has a control character or is not valid UTF-8", name)
		}
	}
	return fold(bare), nil
}

// Path returns the file or directory of a name: 0.web.prod is
// /ls/local/names/prod/web/0. The path is in lower case, so that all who spell
// a name differently still write, and lock, the same file.
func Path(name string) (string, error) {
	name, err := Canonical(name)
	if err != nil {
		return "", err
	}
	labels := strings.Split(name, ".")
	slices.Reverse(labels)
	return api.NamesDir + "/" + strings.Join(labels, "/"), nil
}

// Name returns the canonical name of a path below /ls/<cell>/names. It fails
// with api.ErrInvalid for any other path, and for one that DNS cannot spell.
func Name(path string) (string, error) {
	_, rest, err := api.SplitPath(path)
	if err != nil {
		return "", err
	}
	rest, ok := strings.CutPrefix(rest, api.NamesDir[len(api.Root):]+"/")
	switch {
	case !ok:
		return "", api.Errorf(api.ErrInvalid, "path %.100q is not below %s", path, api.NamesDir)
	case len(rest) > MaxNameLength:
		return "", api.Errorf(api.ErrInvalid, "its name would be longer than the limit of %d bytes", MaxNameLength)
	}
	labels := strings.Split(rest, "/")
	for _, label := range labels {
		switch {
		case strings.Contains(label, "."):
			return "", api.Errorf(api.ErrInvalid, "%.100q has a dot, so it cannot be one label of a name", label)
		case len(label) > MaxLabelLength:
			return "", api.Errorf(api.ErrInvalid, "%.100q is longer than the limit of %d bytes for one label of a name", label, MaxLabelLength)
		}
	}
	slices.Reverse(labels)
	return fold(strings.Join(labels, ".")), nil
}

// fold lowers ASCII letters alone, as DNS does (RFC 4343).
func fold(s string) string {
	return strings.Map(func(r rune) rune {
		if 'A' <= r && r <= 'Z' {
			return r + 'a' - 'A'
		}
		return r
	}, s)
}
