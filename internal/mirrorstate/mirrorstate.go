// Package mirrorstate is the file in which a mirror records its source and how
// far its copy has come. The mirror writes it, and the library reads it.
package mirrorstate

import (
	"cmp"
	"encoding/json"
	"slices"
	"strings"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/revision"
)

// State is the file's contents.
type State struct {
	// Source is the path of the original, under its cell's own name.
	Source string `json:"source"`
	// Within says that the original is in the same cell as the copy.
	Within bool `json:"within,omitempty"`
	// Identity is what the function of that name gives for the source's revisions.
	Identity string `json:"identity"`
	// Revision is one of the source's. The copy has every change up to it. It is empty until there is such a one.
	Revision string `json:"revision,omitempty"`
}

// Path returns where the mirror of this name has the file.
func Path(name string) string { return api.MirrorsDir + "/" + name + "/state" }

// Encode returns the file.
func (s State) Encode() []byte {
	contents, _ := json.Marshal(s) // Strings and a boolean cannot fail.
	return append(contents, '\n')
}

// Parse is the reverse of Encode.
func Parse(contents string) (State, error) {
	var s State
	err := json.Unmarshal([]byte(contents), &s)
	if _, _, fault := api.SplitPath(s.Source); err != nil || fault != nil {
		return State{}, api.Errorf(api.ErrInvalid, "the mirror's state is damaged: %w", cmp.Or(err, fault))
	}
	return s, nil
}

// parts returns the version of each partition in a revision, by id, or nil if the text is not a revision.
// Follow leaves the part of a partition empty while it has shown nothing of it, as for a single file.
func parts(text string) map[string]uint64 {
	versions := map[string]uint64{}
	for part := range strings.SplitSeq(text, ",") {
		if part == "" {
			continue
		}
		id, version, ok := revision.Parse(part)
		if !ok || id == "" {
			return nil
		}
		if other, twice := versions[id]; twice {
			version = min(version, other)
		}
		versions[id] = version
	}
	if len(versions) == 0 {
		return nil
	}
	return versions
}

// Identity returns a revision of Follow without its versions: the ids of the cell's
// partitions, which no other cell has. It is empty if the text is not a revision.
func Identity(text string) string {
	if parts(text) == nil {
		return ""
	}
	ids := strings.Split(text, ",")
	for i, part := range ids {
		ids[i], _, _ = revision.Parse(part)
	}
	return strings.Join(ids, ",")
}

// Whole reports whether a revision of Follow has a part for every partition.
func Whole(revision string) bool { return !slices.Contains(strings.Split(revision, ","), "") }

// Join returns all that two identities say of one cell. ok is false unless they are of one cell.
func Join(a, b string) (joined string, ok bool) {
	ids, others := strings.Split(a, ","), strings.Split(b, ",")
	if len(ids) != len(others) {
		return "", false
	}
	for i, other := range others {
		switch {
		case other == "":
		case ids[i] == "":
			ids[i] = other
		case ids[i] != other:
			return "", false
		default:
			ok = true
		}
	}
	return strings.Join(ids, ","), ok
}

// Ahead reports whether the copy has a later state of some partition than a revision shows.
func (s State) Ahead(revision string) bool {
	applied := parts(s.Revision)
	for id, version := range parts(revision) {
		if applied[id] > version {
			return true
		}
	}
	return false
}

// Issued reports whether a revision is one of the source's.
func (s State) Issued(revision string) bool {
	asked, ids := parts(revision), strings.Split(s.Identity, ",")
	for id := range asked {
		if !slices.Contains(ids, id) {
			return false
		}
	}
	return asked != nil
}

// Reached reports whether the copy has every change up to a revision.
func (s State) Reached(revision string) bool {
	asked, applied := parts(revision), parts(s.Revision)
	for id, version := range asked {
		if at, known := applied[id]; !known || at < version {
			return false
		}
	}
	return asked != nil
}
