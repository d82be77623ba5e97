// Package pubsub carries PUBLISH between converters. A publisher writes one file
// of the cell, and each converter with subscribers follows that file. So messages
// have one order, arrive at most once, and are under the file's ACLs.
package pubsub

import (
	"context"
	"maps"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/kvfront/internal/keyspace"
)

const (
	dir      = api.KVDir + "/pubsub"
	fileName = "last"
	// kept is how long the last message stays in the cell.
	kept = 10 * time.Second

	// MaxBytes bounds the channels and messages that are published together.
	MaxBytes = 64 << 10
	// MaxChannel is the most bytes in a channel's name.
	MaxChannel = 1024
	// DefaultRate is the messages a second that one caller may publish through one converter.
	DefaultRate = 1000
	// rateUnit more bytes count as one more message.
	rateUnit = 1 << 10
	// sweepAt limiters, those that are full again are forgotten.
	sweepAt = 1024
)

// Message is one PUBLISH.
type Message struct{ Channel, Text string }

// Size is what the message counts against MaxBytes.
func (m Message) Size() int {
	const framing = 16
	return len(m.Channel) + len(m.Text) + framing
}

// Hub is one converter's publishers and subscribers.
type Hub struct {
	rate      int
	followers sync.WaitGroup

	mu       sync.Mutex
	feeds    map[*client.Client]*feed
	limiters map[*client.Client]*rate.Limiter
}

// New returns a hub in which each caller may publish perSecond messages a second.
func New(perSecond int) *Hub {
	return &Hub{rate: perSecond, feeds: map[*client.Client]*feed{}, limiters: map[*client.Client]*rate.Limiter{}}
}

// Wait returns once the hub has stopped following, which it does when every subscriber is closed.
func (h *Hub) Wait() { h.followers.Wait() }

// Publish sends messages of at most MaxBytes. If the caller is over its rate
// for longer than patience, the error is api.ErrOverLimit.
func (h *Hub) Publish(ctx context.Context, caller *client.Client, messages []Message, patience time.Duration) error {
	var parts []string
	for _, m := range messages {
		parts = append(parts, m.Channel, m.Text)
	}
	contents := keyspace.Join(parts)
	limiter, cost := h.limiter(caller), min(len(messages)+len(contents)/rateUnit, h.rate)
	if !limiter.AllowN(time.Now(), cost) {
		wait, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		if limiter.WaitN(wait, cost) != nil {
			return api.Errorf(api.ErrOverLimit, "the limit of %d published messages a second is used up", h.rate)
		}
	}
	put := client.Operation{Path: dir + "/" + fileName, Contents: []byte(contents), TTL: kept}
	_, err := caller.Commit(ctx, client.Transaction{Do: []client.Operation{put}, Parents: true})
	return err
}

func (h *Hub) limiter(caller *client.Client) *rate.Limiter {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.limiters[caller] == nil {
		if len(h.limiters) >= sweepAt {
			maps.DeleteFunc(h.limiters, func(_ *client.Client, l *rate.Limiter) bool { return l.Tokens() >= float64(h.rate) })
		}
		h.limiters[caller] = rate.NewLimiter(rate.Limit(h.rate), h.rate)
	}
	return h.limiters[caller]
}

// Receivers counts the subscriptions on this converter that a channel's messages go to.
func (h *Hub) Receivers(channel string) (count int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, f := range h.feeds {
		f.match(channel, func(*Subscriber, Topic) { count++ })
	}
	return count
}
