package namefront

import (
	"maps"
	"slices"
	"sync"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/namefront/internal/index"
)

type set[T comparable] map[T]struct{}

// hub tells streams which names have changed. It never waits for one: a stream
// that would pass a limit is reset, and starts afresh.
type hub struct {
	limits limits

	mu      sync.Mutex
	streams set[*subscriber]
	// byTopic has, for a name, those who hear of it and of the names one label down.
	byTopic map[string]set[*subscriber]
	// topics is the size of all those sets together.
	topics int
}

// subscriber is a stream's place in the hub, whose lock guards it.
type subscriber struct {
	wake    chan struct{}
	topics  []string
	changed set[string]
	// reset says that the subscriber has lost its topics, and any news of them.
	reset bool
}

func newHub(limits limits) *hub {
	return &hub{limits: limits, streams: set[*subscriber]{}, byTopic: map[string]set[*subscriber]{}}
}

func (h *hub) join() (*subscriber, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.streams) >= h.limits.streams {
		return nil, api.Errorf(api.ErrOverLimit, "this server has its limit of %d streams open", h.limits.streams)
	}
	s := &subscriber{wake: make(chan struct{}, 1)}
	h.streams[s] = struct{}{}
	return s, nil
}

func (h *hub) leave(s *subscriber) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.reset(s)
	delete(h.streams, s)
}

func (h *hub) size() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.streams)
}

func (h *hub) subscribe(s *subscriber, topics ...string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, topic := range topics {
		if _, has := h.byTopic[topic][s]; has || s.reset {
			continue
		}
		// A first topic is always granted. A Watch has only that one, and so never starts afresh in a loop.
		if n := len(s.topics); n >= h.limits.streamTopics || n > 0 && h.topics >= h.limits.topics {
			h.reset(s)
			return
		}
		if h.byTopic[topic] == nil {
			h.byTopic[topic] = set[*subscriber]{}
		}
		h.byTopic[topic][s] = struct{}{}
		s.topics = append(s.topics, topic)
		h.topics++
	}
}

func (h *hub) publish(name string) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, topic := range [...]string{name, index.Parent(name)} {
		for s := range h.byTopic[topic] {
			if s.changed == nil {
				s.changed = set[string]{}
			}
			if s.changed[name] = struct{}{}; len(s.changed) > h.limits.backlog {
				h.reset(s)
			}
			s.signal()
		}
	}
}

// take returns the subscriber's news, in order of name, and forgets it.
func (h *hub) take(s *subscriber) (changed []string, reset bool) {
	h.mu.Lock()
	news, reset := s.changed, s.reset
	s.changed, s.reset = nil, false
	h.mu.Unlock()
	return slices.Sorted(maps.Keys(news)), reset
}

func (h *hub) resetAll() {
	h.mu.Lock()
	defer h.mu.Unlock()
	for s := range h.streams {
		h.reset(s)
	}
}

func (h *hub) wakeAll() {
	h.mu.Lock()
	defer h.mu.Unlock()
	for s := range h.streams {
		s.signal()
	}
}

func (h *hub) reset(s *subscriber) {
	for _, topic := range s.topics {
		if delete(h.byTopic[topic], s); len(h.byTopic[topic]) == 0 {
			delete(h.byTopic, topic)
		}
	}
	h.topics -= len(s.topics)
	s.topics, s.changed, s.reset = nil, nil, true
	s.signal()
}

func (s *subscriber) signal() {
	select {
	case s.wake <- struct{}{}:
	default:
	}
}
