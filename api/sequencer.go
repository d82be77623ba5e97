package api

import (
	"fmt"
	"net/url"
	"strconv"
	"strings"
)

// Sequencer describes one hold on a lock. It is printable ASCII without spaces,
// fit for a header or an environment variable. Only the cell can say whether it
// is valid: it contains a random secret that is made when the lock is granted.
type Sequencer string

// Hold is what a sequencer claims. Trust it only once the cell has checked the sequencer.
type Hold struct {
	// Path is the lock's node, under the cell's own name.
	Path   string
	Shared bool
	// LockGeneration is the node's lock generation during the hold.
	LockGeneration uint64
	// Fence is greater than that of every earlier hold on this path, even if
	// the node has been deleted and created again.
	Fence uint64
}

const (
	sequencerFormat = "v1"
	exclusiveWord   = "exclusive"
	sharedWord      = "shared"
	// Escaping may triple the path; the other fields are short.
	maxSequencerLength = 3*MaxPathLength + 512
)

// Sequencer returns the sequencer for the hold with the given secret, which has no colon.
func (h Hold) Sequencer(secret string) Sequencer {
	mode := exclusiveWord
	if h.Shared {
		mode = sharedWord
	}
	path := (&url.URL{Path: h.Path}).EscapedPath()
	return Sequencer(fmt.Sprintf("%s:%s:%d:%d:%s:%s", sequencerFormat, mode, h.LockGeneration, h.Fence, secret, path))
}

// Hold returns what the sequencer claims, or ErrInvalid if it is not a sequencer.
func (s Sequencer) Hold() (Hold, error) {
	var fields [5]string
	rest := string(s)
	for i := range fields {
		fields[i], rest, _ = strings.Cut(rest, ":")
	}
	if len(s) > maxSequencerLength || fields[0] != sequencerFormat || fields[1] != exclusiveWord && fields[1] != sharedWord {
		return Hold{}, s.malformed()
	}
	generation, generationErr := strconv.ParseUint(fields[2], 10, 64)
	fence, fenceErr := strconv.ParseUint(fields[3], 10, 64)
	path, pathErr := url.PathUnescape(rest)
	if generationErr != nil || fenceErr != nil || pathErr != nil || strings.ContainsFunc(string(s), unprintable) {
		return Hold{}, s.malformed()
	}
	if _, _, err := SplitPath(path); err != nil {
		return Hold{}, s.malformed()
	}
	return Hold{Path: path, Shared: fields[1] == sharedWord, LockGeneration: generation, Fence: fence}, nil
}

func unprintable(r rune) bool { return r <= ' ' || r > '~' }

func (s Sequencer) malformed() error {
	return Errorf(ErrInvalid, "%.20q is not a sequencer: pass on the whole text that came with the lock", string(s))
}
