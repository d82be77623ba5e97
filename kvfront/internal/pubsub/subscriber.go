package pubsub

import (
	"context"
	"slices"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

const (
	maxTopics = 1024
	// maxPatterns bounds one caller's different patterns, since every message is tried against each.
	maxPatterns = 256
	// A subscriber that is this far behind is lost.
	maxQueued      = 8192
	maxQueuedBytes = 8 << 20
)

// Topic is a channel, or a pattern of channels.
type Topic struct {
	Name    string
	Pattern bool
}

// Delivery is a message for one subscription.
type Delivery struct {
	Message
	Topic Topic
	at    position
}

// Subscriber is one connection's subscriptions. Its methods are for one goroutine at a time.
type Subscriber struct {
	hub    *Hub
	caller *client.Client
	feed   *feed
	lost   func()
	wake   chan struct{}
	// topics has the last message before each subscription.
	topics map[Topic]position

	// Hub.mu guards these.
	queue []Delivery
	bytes int
}

// Subscriber returns a subscriber with no topics, which must be closed. lost
// must not block: it is called if the subscriber falls behind or loses its right to read.
func (h *Hub) Subscriber(caller *client.Client, lost func()) *Subscriber {
	h.mu.Lock()
	defer h.mu.Unlock()
	f := h.feeds[caller]
	if f == nil {
		f = h.startFeed(caller)
	}
	f.users++
	return &Subscriber{hub: h, caller: caller, feed: f, lost: lost, wake: make(chan struct{}, 1), topics: map[Topic]position{}}
}

// Subscribe adds all the topics or none. They get the messages that are
// published after it returns. added is told of each in turn.
func (s *Subscriber) Subscribe(ctx context.Context, topics []Topic, added func(Topic)) error {
	select {
	case <-s.feed.ready:
	case <-ctx.Done():
		return api.Errorf(api.ErrUnavailable, "cell unavailable: no answer in time")
	}
	since, err := latest(ctx, s.caller)
	if err != nil {
		return err
	}
	s.hub.mu.Lock()
	defer s.hub.mu.Unlock()
	if err := s.admit(topics); err != nil {
		return err
	}
	s.feed.subscribers[s] = struct{}{}
	for _, topic := range topics {
		if _, known := s.topics[topic]; !known {
			index := s.feed.index(topic)
			if index[topic.Name] == nil {
				index[topic.Name] = map[*Subscriber]struct{}{}
			}
			index[topic.Name][s], s.topics[topic] = struct{}{}, since
		}
		added(topic)
	}
	return nil
}

func (s *Subscriber) admit(topics []Topic) error {
	count, patterns := len(s.topics), len(s.feed.patterns)
	for _, topic := range topics {
		if len(topic.Name) > MaxChannel {
			return api.Errorf(api.ErrTooLarge, "a channel or pattern has at most %d bytes", MaxChannel)
		}
		if _, known := s.topics[topic]; !known {
			count++
		}
		if topic.Pattern && s.feed.patterns[topic.Name] == nil {
			patterns++
		}
	}
	if count > maxTopics || patterns > maxPatterns {
		return api.Errorf(api.ErrOverLimit, "a connection has at most %d subscriptions, and a caller %d patterns", maxTopics, maxPatterns)
	}
	return s.feed.err
}

// Unsubscribe drops a topic, if the subscriber has it.
func (s *Subscriber) Unsubscribe(topic Topic) {
	s.hub.mu.Lock()
	defer s.hub.mu.Unlock()
	delete(s.topics, topic)
	index := s.feed.index(topic)
	if delete(index[topic.Name], s); len(index[topic.Name]) == 0 {
		delete(index, topic.Name)
	}
}

// Count returns the number of topics. A nil Subscriber has none.
func (s *Subscriber) Count() int {
	if s == nil {
		return 0
	}
	return len(s.topics)
}

// Names returns the patterns, or else the channels, in order.
func (s *Subscriber) Names(patterns bool) (names []string) {
	for topic := range s.topics {
		if topic.Pattern == patterns {
			names = append(names, topic.Name)
		}
	}
	slices.Sort(names)
	return names
}

func (s *Subscriber) enqueue(d Delivery) {
	if len(s.queue) >= maxQueued || s.bytes > maxQueuedBytes {
		s.lost()
		return
	}
	s.queue, s.bytes = append(s.queue, d), s.bytes+d.Size()
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

// Arrived returns a channel that has a value when Take may have something, and is closed by Close.
func (s *Subscriber) Arrived() <-chan struct{} { return s.wake }

// Take returns the messages that have arrived, for the topics that the subscriber still has.
func (s *Subscriber) Take() []Delivery {
	s.hub.mu.Lock()
	queue := s.queue
	s.queue, s.bytes = nil, 0
	s.hub.mu.Unlock()
	return slices.DeleteFunc(queue, func(d Delivery) bool {
		since, subscribed := s.topics[d.Topic]
		return !subscribed || !d.at.after(since)
	})
}

// Close drops every topic.
func (s *Subscriber) Close() {
	for topic := range s.topics {
		s.Unsubscribe(topic)
	}
	s.hub.mu.Lock()
	defer s.hub.mu.Unlock()
	close(s.wake)
	delete(s.feed.subscribers, s)
	if s.feed.users--; s.feed.users == 0 {
		if s.feed.stop(); s.hub.feeds[s.caller] == s.feed {
			delete(s.hub.feeds, s.caller)
		}
	}
}
