package naming

import (
	"slices"
	"strings"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

// fetch is a miss, shared by all who want its name.
type fetch struct {
	name  string
	began time.Time
	// done is closed once the fields after it are set.
	done  chan struct{}
	entry cached
	stale bool
	err   error
}

// raise wakes the reader of a channel that has room for one.
func raise(signal chan<- struct{}) {
	select {
	case signal <- struct{}{}:
	default:
	}
}

// finish needs the lock.
func (c *Client) finish(f *fetch, entry cached, stale bool, err error) {
	f.entry, f.stale, f.err = entry, stale, err
	delete(c.fetches, f.name)
	close(f.done)
}

// nextRequest returns the names to ask for, if any. With one request under way
// at a time, the misses that come meanwhile gather into the next.
func (c *Client) nextRequest() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.sent) > 0 {
		return nil
	}
	var names []string
	for ; len(c.queue) > 0 && len(names) < MaxLookupNames; c.queue = c.queue[1:] {
		f := c.queue[0]
		if entry, _, holds := c.cache.get(f.name); holds { // It came as a sibling.
			c.finish(f, entry, c.stale, nil)
		} else {
			c.sent, names = append(c.sent, f), append(names, f.name)
		}
	}
	if len(c.queue) == 0 {
		c.queue = nil
	}
	return names
}

// receive takes in one message. The server sends an answer before any news that
// overtakes it, so an answer can always be cached.
func (c *Client) receive(response *chubbyv1.NamesCacheResponse) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stale = response.GetStale()
	if response.GetFlush() {
		c.cache.invalidateAll()
	}
	for _, name := range response.GetChanged() {
		_, parent, _ := strings.Cut(name, ".")
		c.cache.invalidate(name)
		c.cache.invalidate(parent)
	}
	answer := response.GetAnswer()
	if answer == nil {
		return nil
	}
	if len(answer.GetResults()) != len(c.sent) {
		return api.Errorf(api.ErrInternal, "the server gave %d results for %d names", len(answer.GetResults()), len(c.sent))
	}
	// Siblings go in first, so that a small cache keeps what was asked for.
	eachName(answer.GetSiblings(), func(name string, records []Record) {
		c.cache.put(name, cached{records: records, exists: true})
	})
	for i, result := range answer.GetResults() {
		switch f, kind := c.sent[i], api.Kind(result.GetError().GetKind()); kind {
		case "", api.ErrNotFound:
			entry := cached{records: recordsFromWire(result.GetRecords()), exists: kind == ""}
			c.cache.put(f.name, entry)
			c.finish(f, entry, c.stale, nil)
		case api.ErrOverLimit: // The response was full.
			c.queue = append(c.queue, f)
		default:
			c.finish(f, cached{}, false, api.Errorf(kind, "%s", result.GetError().GetMessage()))
		}
	}
	c.sent = nil
	raise(c.queued)
	return nil
}

// attach makes server the one that watches use.
func (c *Client) attach(server *connection) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.server, c.outage = server, nil
	c.announce()
	raise(c.queued)
}

// detach follows the end of a connection, after which no news of changes comes.
func (c *Client) detach() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.cache.invalidateAll()
	c.server, c.queue, c.sent = nil, append(c.sent, c.queue...), nil
}

// noServer follows a round in which every address has failed.
func (c *Client) noServer(cause error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.outage = api.Errorf(api.ErrUnavailable, "no name server answers at %v (%s)", c.config.Addresses, cause.Error())
	c.announce()
	c.queue = slices.DeleteFunc(c.queue, func(f *fetch) bool {
		switch entry, known, _ := c.cache.get(f.name); {
		case known:
			c.finish(f, entry, true, nil)
		case time.Since(f.began) >= c.config.Patience:
			c.finish(f, cached{}, false, c.outage)
		default:
			return false
		}
		return true
	})
}

func (c *Client) announce() {
	close(c.moved)
	c.moved = make(chan struct{})
}
