package restfront

import (
	"context"
	"net/http"
	"sync"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

const maxWait = 5 * time.Minute

func readWait(r *request, given preconditions) (time.Duration, error) {
	if !r.query.Has("wait") {
		return 0, nil
	}
	wait, err := time.ParseDuration(r.query.Get("wait"))
	if err != nil || wait < 0 || wait > maxWait {
		return 0, api.Errorf(api.ErrInvalid, "wait is %.100q, and must be a duration from 0s to 5m, such as 30s", r.query.Get("wait"))
	}
	if given.noneMatch == nil {
		return 0, api.Errorf(api.ErrInvalid, "wait needs If-None-Match with the ETag that you have")
	}
	return wait, nil
}

// poll repeats read when the file changes, until it gives something other than
// 304 or the wait is over. The watch only wakes it: every answer, the last 304
// too, is a consistent read.
func (s *Server) poll(r *request, wait time.Duration, read func() (response, error)) (response, error) {
	if err := s.polls.take(); err != nil {
		return response{}, err
	}
	defer s.polls.release()
	key := watchKey{r.client, r.path}
	w, err := s.watches.join(key)
	if err != nil {
		return response{}, err
	}
	defer s.watches.leave(key, w)

	for over := time.After(wait); ; {
		// Taken before the read, so that no change falls between the two.
		changed := w.next()
		answer, err := read()
		if answer.status != http.StatusNotModified {
			return answer, err
		}
		select {
		case <-changed:
		case <-w.done:
			return response{}, w.err
		case <-r.ctx.Done():
			return response{}, errHungUp
		case <-s.stopping.Done():
			return read()
		case <-over:
			return read()
		}
	}
}

// watchKey is a file as one caller sees it.
type watchKey struct {
	client *client.Client
	path   string
}

// watches lets all of a caller's long polls on one file share one subscription at the cell.
type watches struct {
	files quota

	mu    sync.Mutex
	byKey map[watchKey]*watch
}

// watch follows one file for as long as a long poll waits on it.
type watch struct {
	users int // belongs to the mutex of watches
	stop  context.CancelFunc
	// done is closed when following has ended, for the reason err.
	done chan struct{}
	err  error

	mu      sync.Mutex
	changed chan struct{}
}

func (all *watches) join(key watchKey) (*watch, error) {
	all.mu.Lock()
	defer all.mu.Unlock()
	w := all.byKey[key]
	if w == nil {
		if err := all.files.take(); err != nil {
			return nil, err
		}
		ctx, stop := context.WithCancel(context.Background())
		w = &watch{stop: stop, done: make(chan struct{}), changed: make(chan struct{})}
		all.byKey[key] = w
		go func() {
			defer close(w.done)
			w.err = key.client.Follow(ctx, key.path, client.FollowOptions{}, w.wake)
		}()
	}
	w.users++
	return w, nil
}

func (all *watches) leave(key watchKey, w *watch) {
	all.mu.Lock()
	w.users--
	last := w.users == 0
	if last {
		delete(all.byKey, key)
		all.files.release()
	}
	all.mu.Unlock()
	if last {
		w.stop()
		<-w.done
	}
}

// wake is called for the first snapshot too, which covers a change made before following began.
func (w *watch) wake(client.Update) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	close(w.changed)
	w.changed = make(chan struct{})
	return nil
}

// next returns a channel that is closed at the next change.
func (w *watch) next() <-chan struct{} {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.changed
}
