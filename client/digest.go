package client

import (
	"slices"
	"strings"
)

// digest is just enough about each node of a subtree to tell what differs in a
// later snapshot. A nil digest knows nothing, and stays that way.
type digest map[string]fingerprint

type fingerprint struct {
	instance, version, generation, checksum uint64
	directory                               bool
}

func fingerprintOf(s *Stat) fingerprint {
	return fingerprint{s.Instance, s.Version, s.ContentGeneration, s.Checksum, s.Directory}
}

func (f fingerprint) sameNode(other fingerprint) bool {
	return f.instance == other.instance && f.directory == other.directory
}

func (d digest) note(change Change) {
	switch {
	case d == nil:
	case change.Deleted:
		delete(d, change.Path)
	default:
		d[change.Path] = fingerprintOf(&change.Stat)
	}
}

// differs reports whether a snapshot's node is news, and sets its flags to say what kind.
func (d digest) differs(change *Change) bool {
	now := fingerprintOf(&change.Stat)
	old, known := d[change.Path]
	change.Created = !known || !old.sameNode(now)
	change.Written = !now.directory && (change.Created || old.generation != now.generation || old.checksum != now.checksum)
	return !known || old != now
}

// missingFrom returns a deletion for each node that later lacks or has replaced, children first.
func (d digest) missingFrom(later digest) []Change {
	var deletions []Change
	for path, old := range d {
		if now, ok := later[path]; !ok || !old.sameNode(now) {
			stat := Stat{Instance: old.instance, Version: old.version, ContentGeneration: old.generation, Directory: old.directory}
			deletions = append(deletions, Change{Path: path, File: File{Stat: stat}, Deleted: true})
		}
	}
	slices.SortFunc(deletions, func(a, b Change) int { return strings.Compare(b.Path, a.Path) })
	return deletions
}
