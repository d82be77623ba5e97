package api

import (
	"strings"
	"unicode"
	"unicode/utf8"
)

// The cell name that means "the cell I am connected to", and the directories
// that exist in every cell.
const (
	LocalCell = "local"
	Root      = "/ls/" + LocalCell
	NamesDir  = Root + "/names"
	ZonesDir  = Root + "/zones"
	KVDir     = Root + "/kv"
	ACLDir    = Root + "/acl"
)

// SplitPath checks a path and returns its cell and the rest, which is "" for
// the cell's root and otherwise starts with a slash. A path has one spelling:
// it has no empty, "." or ".." component and no final slash.
func SplitPath(path string) (cell, rest string, err error) {
	after, ok := strings.CutPrefix(path, "/ls/")
	if !ok {
		return "", "", Errorf(ErrInvalid, "path %.100q does not start with /ls/<cell>, as in /ls/local/file", path)
	}
	cell = after
	if i := strings.IndexByte(after, '/'); i >= 0 {
		cell, rest = after[:i], after[i:]
	}
	if len(rest) > MaxPathLength {
		return "", "", Errorf(ErrInvalid, "path %.100q... is longer than the limit of %d bytes", path, MaxPathLength)
	}
	if fault := cellFault(cell); fault != "" {
		return "", "", Errorf(ErrInvalid, "path %.100q: the cell's name %s", path, fault)
	}
	if rest == "" {
		return cell, "", nil
	}
	for component := range strings.SplitSeq(rest[1:], "/") {
		if fault := componentFault(component); fault != "" {
			return "", "", Errorf(ErrInvalid, "path %.100q: a component %s", path, fault)
		}
	}
	return cell, rest, nil
}

// CheckComponent refuses a name that no node can have.
func CheckComponent(name string) error {
	if fault := componentFault(name); fault != "" {
		return Errorf(ErrInvalid, "name %.100q %s", name, fault)
	}
	return nil
}

// CheckCellName refuses a name that no cell can have.
func CheckCellName(name string) error {
	if fault := cellFault(name); fault != "" {
		return Errorf(ErrInvalid, "cell name %.100q %s", name, fault)
	}
	return nil
}

func componentFault(name string) string {
	switch {
	case name == "":
		return "is empty (a doubled or final slash)"
	case name == "." || name == "..":
		return `is "." or ".."`
	case len(name) > MaxComponentLength:
		return "is longer than the limit of 255 bytes"
	case !utf8.ValidString(name):
		return "is not valid UTF-8"
	case strings.Contains(name, "/"):
		return "has a slash"
	case strings.ContainsFunc(name, unicode.IsControl):
		return "has a control character"
	}
	return ""
}

func cellFault(name string) string {
	if fault := componentFault(name); fault != "" {
		return fault
	}
	for _, c := range []byte(name) {
		letter := 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z'
		digit := '0' <= c && c <= '9'
		if !letter && !digit && c != '-' && c != '_' && c != '.' {
			return "may have only ASCII letters, digits, '-', '_' and '.'"
		}
	}
	return ""
}
