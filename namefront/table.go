package namefront

import (
	"sync"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/namefront/internal/index"
)

// view is the names at one moment.
type view struct {
	// Index is nil until the names are loaded.
	*index.Index
	stale bool
}

// table shares the names between the follower and the calls. The hub is told of
// a change under the write lock, and streams subscribe and take their news under
// the read lock, so a stream misses no change and never sees half a commit.
type table struct {
	mu      sync.RWMutex
	current view
	hub     *hub
}

func newTable(limits limits) *table { return &table{hub: newHub(limits)} }

// read calls use, unless the names are not loaded yet.
func (t *table) read(use func(view)) error {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if t.current.Index == nil {
		return api.Errorf(api.ErrUnavailable, "the names have not been loaded from the cell yet")
	}
	use(t.current)
	return nil
}

// apply takes in changes, and puts the fault of each, if it has one, in faults.
func (t *table) apply(changes []client.Change, faults []error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for i, change := range changes {
		var altered string
		if altered, faults[i] = t.current.Apply(change); altered != "" {
			t.hub.publish(altered)
		}
	}
}

func (t *table) replace(names *index.Index) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.current = view{Index: names}
	t.hub.resetAll()
}

func (t *table) setStale(stale bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.current.stale != stale {
		t.current.stale = stale
		t.hub.wakeAll()
	}
}
