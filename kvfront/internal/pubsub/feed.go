package pubsub

import (
	"context"
	"sync"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/kvfront/internal/glob"
	"github.com/chubby/chubby/kvfront/internal/keyspace"
)

// position orders the writes of the file.
type position struct{ instance, generation uint64 }

func positionOf(stat client.Stat) position { return position{stat.Instance, stat.ContentGeneration} }

func (p position) after(q position) bool {
	return p.instance > q.instance || p.instance == q.instance && p.generation > q.generation
}

// latest returns the position of the last message, if the caller may read messages.
func latest(ctx context.Context, caller *client.Client) (position, error) {
	// A page is not cached, so publishers do not have to wait for this converter.
	listing, _, err := caller.ReadDirPage(ctx, dir, "", 0)
	for child := range listing.All() {
		if child.Name == fileName {
			return positionOf(child.Stat), nil
		}
	}
	if api.KindOf(err) == api.ErrNotFound {
		err = nil
	}
	return position{}, err
}

// feed follows the file for the subscribers of one caller. Hub.mu guards it.
type feed struct {
	stop context.CancelFunc
	// ready is closed once no later message can be missed for want of a stream, or err is set.
	ready chan struct{}
	err   error

	// users counts the subscribers, those that have yet to subscribe too.
	users              int
	last               position
	subscribers        map[*Subscriber]struct{}
	channels, patterns map[string]map[*Subscriber]struct{}
}

func (h *Hub) startFeed(caller *client.Client) *feed {
	ctx, stop := context.WithCancel(context.Background())
	f := &feed{
		stop: stop, ready: make(chan struct{}), subscribers: map[*Subscriber]struct{}{},
		channels: map[string]map[*Subscriber]struct{}{}, patterns: map[string]map[*Subscriber]struct{}{},
	}
	h.feeds[caller] = f
	ready := sync.OnceFunc(func() { close(f.ready) })
	h.followers.Go(func() {
		defer ready()
		options := client.FollowOptions{OnConnection: func(connected bool) {
			if connected {
				ready()
			}
		}}
		err := caller.Follow(ctx, dir+"/"+fileName, options, func(update client.Update) error {
			h.mu.Lock()
			defer h.mu.Unlock()
			for _, change := range update.Changes {
				f.deliver(change)
			}
			return nil
		})
		h.mu.Lock()
		defer h.mu.Unlock()
		if f.err = err; h.feeds[caller] == f {
			delete(h.feeds, caller)
		}
		for s := range f.subscribers {
			s.lost()
		}
	})
	return f
}

func (f *feed) deliver(change client.Change) {
	at := positionOf(change.Stat)
	if change.Deleted || !at.after(f.last) {
		return
	}
	f.last = at
	parts, _ := keyspace.Split(change.Contents)
	for ; len(parts) >= 2 && len(parts[0]) <= MaxChannel; parts = parts[2:] {
		f.match(parts[0], func(s *Subscriber, topic Topic) { s.enqueue(Delivery{Message{parts[0], parts[1]}, topic, at}) })
	}
}

func (f *feed) match(channel string, visit func(*Subscriber, Topic)) {
	for s := range f.channels[channel] {
		visit(s, Topic{Name: channel})
	}
	for pattern, subscribers := range f.patterns {
		if glob.Match(pattern, channel) {
			for s := range subscribers {
				visit(s, Topic{Name: pattern, Pattern: true})
			}
		}
	}
}

func (f *feed) index(topic Topic) map[string]map[*Subscriber]struct{} {
	if topic.Pattern {
		return f.patterns
	}
	return f.channels
}
