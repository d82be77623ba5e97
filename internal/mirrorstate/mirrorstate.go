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
func parts(text string) map[string]uint64 {
	versions := map[string]uint64{}
	for part := range strings.SplitSeq(text, ",") {
		id, version, ok := revision.Parse(part)
		if !ok || id == "" {
			return nil
		}
		if other, twice := versions[id]; twice {
			version = min(version, other)
		}
		versions[id] = version
	}
	return versions
}

// Identity returns what all revisions of one cell's Follow share, and no other
// cell's has: the ids of its partitions. It is empty if the text is not a revision.
func Identity(revision string) string {
	var ids []string
	for id := range parts(revision) {
		ids = append(ids, id)
	}
	slices.Sort(ids)
	return strings.Join(ids, ",")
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
