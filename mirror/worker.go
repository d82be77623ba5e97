package mirror

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/mirrorstate"
)

// The copy's revision is recorded at most this often: after changes to the
// subtree, and after changes that the source has made elsewhere.
const (
	recordNews  = 50 * time.Millisecond
	recordQuiet = 5 * time.Second
)

// worker is one term of the elected mirror.
type worker struct {
	*Mirror
	sequencer api.Sequencer

	original *original
	// revision is the source's latest, and is empty from the start of a snapshot to its end.
	revision string
	// partial says that a snapshot is under way.
	partial bool
	heardAt time.Time

	copy *contents
	// following says that changes are written as they come. Otherwise they
	// only change the original, until the next comparison.
	following bool
	run       run
	refused   map[place]error
	// held is why the copy is being left as it is.
	held error
	// retryAt is when to compare again, or zero, and retry the pause before that.
	retryAt time.Time
	retry   time.Duration

	recorded   mirrorstate.State
	recordedAt time.Time
	// news says that the subtree has changed since then.
	news bool
}

func (m *Mirror) work(ctx context.Context, sequencer api.Sequencer) error {
	ctx, cancel := context.WithCancel(ctx)
	var feeding sync.WaitGroup
	defer feeding.Wait()
	defer cancel()
	f := newFeed()
	feeding.Go(func() { f.run(ctx, m) })
	w := newWorker(m, sequencer)
	for ctx.Err() == nil {
		if err := w.handle(ctx, f.take(ctx, w.alarm())); err != nil {
			return err
		}
	}
	return ctx.Err()
}

func newWorker(m *Mirror, sequencer api.Sequencer) *worker {
	return &worker{Mirror: m, sequencer: sequencer, original: newOriginal(), refused: map[place]error{}, held: errComparing}
}

// alarm returns what wakes the worker if the source stays silent.
func (w *worker) alarm() <-chan time.Time {
	switch {
	case w.following && w.news && w.skipped() == 0:
		return time.After(time.Until(w.recordedAt.Add(recordNews)))
	case !w.retryAt.IsZero():
		return time.After(max(time.Until(w.retryAt), recordNews))
	}
	return nil
}

// handle does all that the words call for, and whatever else is due. An error ends the term.
func (w *worker) handle(ctx context.Context, words []word) error {
	for _, word := range words {
		if err := w.hear(ctx, word); err != nil {
			return err
		}
	}
	if err := w.flush(ctx); err != nil {
		return err
	}
	due := !w.retryAt.IsZero() && !time.Now().Before(w.retryAt)
	if w.shownAll() && (due || !w.following && w.retryAt.IsZero()) {
		w.held, w.retryAt = w.catchUp(ctx), time.Time{}
		w.following, w.news = w.held == nil, true
	}
	if w.following {
		w.noteCurrent(w.heardAt)
		w.held = w.recordProgress(ctx)
	}
	if endsTerm(w.held) || ctx.Err() != nil {
		return w.held
	}
	trouble := w.trouble()
	if trouble == nil {
		w.retryAt, w.retry = time.Time{}, 0
	} else if w.retryAt.IsZero() && w.shownAll() {
		w.retry = min(max(2*w.retry, firstRetry), lastRetry)
		w.retryAt = time.Now().Add(w.retry)
	}
	w.noteCopy(trouble, w.skipped())
	return nil
}

// shownAll reports whether what the original lacks does not exist. Only below a
// directory can a partition that has not been heard from have anything to add.
func (w *worker) shownAll() bool {
	return w.revision != "" && (mirrorstate.Whole(w.revision) || !w.original.nodes[top].Stat.Directory)
}

// hear takes one word into the original, and into the run if the worker is following.
func (w *worker) hear(ctx context.Context, word word) error {
	// Flushing first keeps a commit of the source, which no update splits, in one commit here.
	if word.Reset || word.Skipped || !w.run.fits(len(word.Changes), sizeOf(word.Changes)+len(word.Changes)*len(w.config.To)) {
		if err := w.flush(ctx); err != nil {
			return err
		}
	}
	if word.Reset {
		w.original = newOriginal()
	}
	if word.Reset || word.Skipped {
		// It may be another cell's, which only the next revision can tell.
		w.stopFollowing()
		w.revision = ""
	}
	for _, change := range word.Changes {
		if err := w.note(ctx, change); err != nil {
			return err
		}
	}
	if !word.heartbeat {
		w.partial = word.More
	}
	if word.Revision != "" && !w.partial {
		w.revision = string(word.Revision)
	}
	if !word.at.IsZero() {
		w.heardAt = word.at
	}
	return nil
}

func (w *worker) stopFollowing() {
	w.following, w.held, w.retryAt = false, errComparing, time.Time{}
}

func (w *worker) note(ctx context.Context, change client.Change) error {
	p := place(strings.TrimPrefix(change.Path, w.config.From))
	if path := w.canonical(p); p != top && (path == api.ACLDir+"/"+api.Admins || path == api.ACLDir+"/"+api.Proxies) {
		return nil // Every cell keeps its own.
	}
	if p == top && (change.Deleted || !w.original.exists()) {
		if err := w.flush(ctx); err != nil {
			return err
		}
		w.stopFollowing()
	}
	if w.following {
		if err := w.extend(ctx, p, len(change.Contents)); err != nil {
			return err
		}
	}
	if w.news = true; change.Deleted {
		w.original.remove(p)
	} else {
		w.original.put(p, node{File: change.File})
	}
	return nil
}

// catchUp brings the copy to the original, or says why it must stay as it is.
func (w *worker) catchUp(ctx context.Context) (err error) {
	if w.copy, err = w.scan(ctx); err != nil {
		return fmt.Errorf("reading the copy: %w", err)
	}
	if err := w.bind(ctx); err != nil {
		return err
	}
	switch have := w.copy.stats[top]; {
	case w.original.exists() && w.shared() && !w.original.nodes[top].Stat.Directory:
		return fmt.Errorf("the source %q is a file, and cannot replace the built-in directory %q", w.config.From, w.config.To)
	case w.original.exists():
		return w.compare(ctx)
	case w.owns(have) && (have.Ephemeral || !have.Expires.IsZero()):
		// The source is one file, which was meant to vanish.
		if err := w.settle(ctx, top); err != nil {
			return err
		}
	}
	return fmt.Errorf("the source %q does not exist", w.config.From)
}

// recordProgress lets readers know what the copy has, unless it lacks some node.
func (w *worker) recordProgress(ctx context.Context) error {
	pause := recordQuiet
	if w.news {
		pause = recordNews
	}
	switch {
	case w.revision == w.recorded.Revision:
		w.news = false
	case w.skipped() > 0:
	case time.Since(w.recordedAt) >= pause || w.recorded.Revision == "" && w.held == nil:
		state := w.recorded
		state.Revision = w.revision
		err := w.record(ctx, state)
		w.news = false // After a refusal, the next try can wait.
		return err
	default:
		return w.held
	}
	return nil
}

func (w *worker) skipped() int { return len(w.refused) + len(w.original.hidden) }

func (w *worker) trouble() error {
	switch {
	case w.held != nil:
		return w.held
	case len(w.refused) > 0:
		first := slices.Min(slices.Collect(maps.Keys(w.refused)))
		return fmt.Errorf("the target refuses %q: %w", w.canonical(first), w.refused[first])
	case len(w.original.hidden) > 0:
		first := slices.Min(slices.Collect(maps.Keys(w.original.hidden)))
		return fmt.Errorf("the source does not let the mirror read %q", w.config.From+string(first))
	}
	return nil
}
