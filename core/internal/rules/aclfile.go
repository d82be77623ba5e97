package rules

import (
	"strings"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/textfile"
)

// members is the principals that an ACL file lists.
type members map[string]struct{}

func (list members) has(principal string) bool {
	_, named := list[principal]
	_, all := list[api.Everyone]
	return named || all
}

// parseACL reads one principal a line. Blank lines, and text from a # on, are ignored.
func parseACL(contents []byte) (members, error) {
	text, err := textfile.Decode(contents)
	if err != nil {
		return nil, err
	}
	list := members{}
	for i, line := range strings.Split(text, "\n") {
		line, _, _ = strings.Cut(line, "#")
		// Files that were joined end to end have a byte-order mark inside.
		if line = strings.TrimSpace(strings.TrimPrefix(line, "\uFEFF")); line == "" {
			continue
		}
		if err := api.CheckPrincipal(line); err != nil {
			return nil, api.Errorf(api.ErrInvalid, "line %d: %w", i+1, err)
		}
		list[line] = struct{}{}
	}
	return list, nil
}

func aclPath(name string) string { return api.ACLDir + "/" + name }

// isACL reports whether path is directly in the ACL directory, which holds only files.
func isACL(path string) bool { return strings.HasPrefix(path, api.ACLDir+"/") }

// checkACLFile refuses what would make an ACL mean other than it seems to. It accepts any other file.
func checkACLFile(path string, contents []byte) error {
	if !isACL(path) {
		return nil
	}
	if nameOf(path) == api.Everyone {
		return api.Errorf(api.ErrInvalid, "the ACL %q is built in and has no file", api.Everyone)
	}
	if _, err := parseACL(contents); err != nil {
		return api.Errorf(api.ErrInvalid, "ACL file %q needs one principal a line: %w", path, err)
	}
	return nil
}
