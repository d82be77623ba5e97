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
	// CursorSlack is how far a quiet subscriber's cursor may lag, well within the history.
	CursorSlack = historyChanges / 10
	// outlineBytes is where a run of outlines ends, so that it fits a message.
	outlineBytes = 1 << 20
)

// History is the latest durable changes. Their versions are consecutive, and end at Published.
type History struct {
	changes   []*chubbyv1.Change
	bytes     int64
	Published uint64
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

// Next returns a proxy's next message of the history of the given cell, for Outline.
func (h *History) Next(cell, after string) *chubbyv1.ChangesResponse {
	floor := h.Published - uint64(len(h.changes))
	id, version, ok := revision.Parse(after)
	if !ok || id != cell || version < floor {
		version = floor
	}
	response := &chubbyv1.ChangesResponse{After: revision.Format(cell, version)}
	changes, _ := h.After(version) // None, if the proxy has come from a server that was further on.
	for size := 0; len(changes) > 0 && size < outlineBytes; changes = changes[1:] {
		response.Changes, size = append(response.Changes, changes[0]), size+len(changes[0].GetPath())+changeBytes
	}
	response.More = len(changes) > 0
	return response
}

// Outline strips a message's changes of all that events do not need. It returns the revision that they reach.
func Outline(response *chubbyv1.ChangesResponse) string {
	for i, change := range response.GetChanges() {
		response.Changes[i] = &chubbyv1.Change{
			Path: change.GetPath(), Stat: &chubbyv1.Stat{Version: change.GetStat().GetVersion(), Instance: change.GetStat().GetInstance()},
			Created: change.GetCreated(), Written: change.GetWritten(), Deleted: change.GetDeleted(),
			Acquired: change.GetAcquired(), ReadersChanged: change.GetReadersChanged(),
		}
	}
	cell, version, _ := revision.Parse(response.GetAfter())
	return revision.Format(cell, version+uint64(len(response.GetChanges())))
}
