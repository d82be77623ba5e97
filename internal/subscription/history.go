package subscription

import (
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/revision"
)

const (
	// How much history is kept, for subscribers to resume from.
	historyChanges = 10_000
	historyBytes   = 8 << 20
	// changeBytes is what a change costs beside its path and contents.
	changeBytes = 256
	// CursorSlack is how far the cursor of a master's quiet subscriber may lag, well within the history.
	CursorSlack = historyChanges / 10
	// outlineBytes is where a run of outlines ends, so that it fits a message.
	outlineBytes = 1 << 20
	// A stream that is behind by more than keptDoubts is told to doubt everything.
	keptDoubts = 256
)

// History is the latest durable changes. Their versions are consecutive, and end at Published.
type History struct {
	changes   []*chubbyv1.Change
	bytes     int64
	Published uint64
	// doubts are the latest of all that have been counted.
	doubts  []*chubbyv1.Doubt
	counted uint64
}

// Place is where a Changes stream has got to.
type Place struct {
	revision string
	doubts   uint64
}

// Start returns the place of a new stream, whose proxy doubts all that came before it.
func (h *History) Start(revision string) Place { return Place{revision, h.counted} }

// Doubt notes that a right may have ended which no change shows: to the children of the directory at path or, if that is empty, any.
func (h *History) Doubt(path string) {
	h.doubts, h.counted = append(h.doubts[max(0, len(h.doubts)+1-keptDoubts):], &chubbyv1.Doubt{After: h.Published, Path: path}), h.counted+1
}

// Restart drops the changes, and has them go on after a version.
func (h *History) Restart(version uint64) {
	h.changes, h.bytes, h.Published = nil, 0, version
	h.doubts, h.counted = nil, h.counted+1
}

// Weight returns what it costs to keep a change.
func Weight(change *chubbyv1.Change) int64 {
	return int64(len(change.GetPath()) + len(change.GetContents()) + changeBytes)
}

// Add takes the next change.
func (h *History) Add(change *chubbyv1.Change) {
	h.changes = append(h.changes, change)
	h.bytes += Weight(change)
	h.Published = change.GetStat().GetVersion()
	for len(h.changes) > historyChanges || h.bytes > historyBytes {
		h.bytes -= Weight(h.changes[0])
		h.changes[0], h.changes = nil, h.changes[1:]
	}
}

// After returns the changes after a version, if all are still kept. They are valid until the next Add.
func (h *History) After(version uint64) ([]*chubbyv1.Change, bool) {
	if version > h.Published || h.Published-version > uint64(len(h.changes)) {
		return nil, false
	}
	return h.changes[len(h.changes)-int(h.Published-version):], true
}

// Next returns a stream's next message of the given cell's history, for Outline, and moves its place on.
func (h *History) Next(cell string, at *Place) *chubbyv1.ChangesResponse {
	floor := h.Published - uint64(len(h.changes))
	id, version, ok := revision.Parse(at.revision)
	if !ok || id != cell || version < floor {
		version = floor
	}
	response := &chubbyv1.ChangesResponse{After: revision.Format(cell, version)}
	changes, _ := h.After(version) // None, if the proxy has come from a server that was further on.
	for size := 0; len(changes) > 0 && size < outlineBytes; changes = changes[1:] {
		response.Changes, size = append(response.Changes, changes[0]), size+len(changes[0].GetPath())+changeBytes
	}
	end := version + uint64(len(response.GetChanges()))
	response.More, at.revision = len(changes) > 0, revision.Format(cell, end)
	if oldest := h.counted - uint64(len(h.doubts)); at.doubts < oldest {
		response.Doubts, at.doubts = []*chubbyv1.Doubt{{}}, oldest
	}
	for _, doubt := range h.doubts[len(h.doubts)-int(h.counted-at.doubts):] {
		if doubt.GetAfter() <= end {
			response.Doubts, at.doubts = append(response.Doubts, doubt), at.doubts+1
		}
	}
	return response
}

// Outline strips a message's changes of all that events do not need.
func Outline(response *chubbyv1.ChangesResponse) {
	for i, change := range response.GetChanges() {
		stat := &chubbyv1.Stat{Version: change.GetStat().GetVersion(), Instance: change.GetStat().GetInstance()}
		if change.GetDeleted() {
			stat.Acl = &chubbyv1.ACL{Read: change.GetStat().GetAcl().GetRead()}
		}
		response.Changes[i] = &chubbyv1.Change{
			Path: change.GetPath(), Stat: stat,
			Created: change.GetCreated(), Written: change.GetWritten(), Deleted: change.GetDeleted(),
			Acquired: change.GetAcquired(), ReadersChanged: change.GetReadersChanged(),
		}
	}
}
