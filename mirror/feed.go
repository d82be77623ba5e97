package mirror

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/wait"
)

// How much of the source's news may wait for the target. Past that the source keeps it.
const (
	feedUpdates = 4096
	feedBytes   = 32 << 20
)

// word is what the source has said.
type word struct {
	client.Update
	// heartbeat says that the update is only a revision.
	heartbeat bool
	// at is when it arrived. It is zero if the source may have more that it cannot send.
	at     time.Time
	weight int64
}

// feed follows the source apart from the worker, so that a slow target shows as
// lag, and the changes that wait for it can share commits.
type feed struct {
	words chan word
	room  *semaphore.Weighted
}

func newFeed() *feed { return &feed{make(chan word, feedUpdates), semaphore.NewWeighted(feedBytes)} }

func (f *feed) run(ctx context.Context, m *Mirror) {
	connected := false
	push := func(w word) error {
		if w.weight = int64(min(sizeOf(w.Changes), feedBytes)); connected {
			w.at = time.Now()
		}
		if err := f.room.Acquire(ctx, w.weight); err != nil {
			return err
		}
		select {
		case f.words <- w:
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	// Without OnDenied, which would show a refusal as an empty source.
	options := client.FollowOptions{
		OnProgress: func(r client.Revision) {
			_ = push(word{Update: client.Update{Revision: r}, heartbeat: true}) // It fails only once ctx has ended.
		},
		OnConnection: func(now bool) {
			if connected = now; connected {
				m.noteSource(nil)
			} else if ctx.Err() == nil {
				m.noteSource(errNoSource)
			}
		},
	}
	for {
		err := m.config.Source.Follow(ctx, m.config.From, options, func(u client.Update) error { return push(word{Update: u}) })
		if ctx.Err() != nil {
			return
		}
		m.noteSource(fmt.Errorf("the source refuses: %w", err))
		wait.For(ctx, firstRetry)
	}
}

// take returns the words that are waiting, once there are any or it is time to wake.
func (f *feed) take(ctx context.Context, wake <-chan time.Time) []word {
	var words []word
	select {
	case w := <-f.words:
		words = append(words, w)
	case <-wake:
	case <-ctx.Done():
	}
	for range len(f.words) {
		words = append(words, <-f.words)
	}
	for _, w := range words {
		f.room.Release(w.weight)
	}
	return words
}

func sizeOf(changes []client.Change) (size int) {
	for _, change := range changes {
		size += len(change.Path) + len(change.Contents)
	}
	return size
}
