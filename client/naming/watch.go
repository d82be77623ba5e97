package naming

import (
	"context"
	"maps"
	"reflect"
	"slices"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/wait"
)

// maxWatches is fewer than the calls that a name server takes on one
// connection, past which gRPC would wait in silence.
const maxWatches = 1024

// Watch calls update with what a name stands for, and again whenever that
// changes. The name need not exist, and may have any number of instances.
// Changes in quick succession may come as one. While no name server answers,
// update gets the last answer marked Stale, or api.ErrUnavailable if there has
// been none. Watch returns when ctx ends or the client is closed.
func (c *Client) Watch(ctx context.Context, name string, update func(Answer)) error {
	name, err := Canonical(name)
	if err != nil {
		return err
	}
	if !c.countWatch(+1) {
		return api.Errorf(api.ErrOverLimit, "this client has its limit of %d watches already", maxWatches)
	}
	defer c.countWatch(-1)
	w := &watch{name: name, update: update}
	for {
		c.mu.Lock()
		server, outage, moved := c.server, c.outage, c.moved
		c.mu.Unlock()
		switch {
		case ctx.Err() != nil:
			return api.Errorf(api.ErrCanceled, "watching %q has ended: %w", name, ctx.Err())
		case c.closed.Err() != nil:
			return errClosed()
		case server != nil:
			w.follow(ctx, server)
			continue
		case outage != nil:
			w.cutOff(outage)
		}
		select {
		case <-moved:
		case <-ctx.Done():
		case <-c.closed.Done():
		}
	}
}

func (c *Client) countWatch(n int) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.watches+n > maxWatches {
		return false
	}
	c.watches += n
	return true
}

// watch is the state of one Watch, across servers.
type watch struct {
	name   string
	update func(Answer)
	// byName is nil until there has been an answer.
	byName map[string][]Record
	// last and stale are what update was last told.
	last        cached
	stale       bool
	unavailable bool
}

// follow returns when the stream has failed, and it is time to try again.
func (w *watch) follow(ctx context.Context, server *connection) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := server.names.Watch(ctx, &chubbyv1.NamesWatchRequest{Name: w.name})
	var records []*chubbyv1.NameRecord
	var removed []string
	for err == nil {
		var response *chubbyv1.NamesWatchResponse
		if response, err = stream.Recv(); err != nil {
			break
		}
		records, removed = append(records, response.GetRecords()...), append(removed, response.GetRemoved()...)
		if !response.GetMore() {
			response.Records, response.Removed, records, removed = records, removed, nil, nil
			w.apply(response)
		}
	}
	select {
	case <-ctx.Done():
	case <-server.ended:
		wait.For(ctx, jitter(firstPause))
	case <-time.After(jitter(lastPause)):
		// The server is there, and has refused this stream alone.
		w.cutOff(api.Errorf(api.ErrUnavailable, "watching %q: %w", w.name, err))
	}
}

func (w *watch) apply(update *chubbyv1.NamesWatchResponse) {
	first := w.byName == nil
	if first || update.GetSnapshot() {
		w.byName = map[string][]Record{}
	}
	for _, name := range update.GetRemoved() {
		delete(w.byName, name)
	}
	eachName(update.GetRecords(), func(name string, records []Record) { w.byName[name] = records })

	changed := first || w.last.exists != update.GetExists() || w.stale != update.GetStale()
	w.last.exists, w.stale = update.GetExists(), update.GetStale()
	if update.GetSnapshot() || len(update.GetRecords())+len(update.GetRemoved()) > 0 {
		var records []Record
		for _, name := range slices.Sorted(maps.Keys(w.byName)) {
			records = append(records, w.byName[name]...)
		}
		changed = changed || !reflect.DeepEqual(records, w.last.records)
		w.last.records = records
	}
	if changed {
		w.update(w.last.answer(w.name, w.stale))
	}
}

func (w *watch) cutOff(cause error) {
	switch {
	case w.byName == nil && !w.unavailable:
		w.unavailable = true
		w.update(failed(w.name, cause))
	case w.byName != nil && !w.stale:
		w.stale = true
		w.update(w.last.answer(w.name, true))
	}
}
