package resp

import (
	"strings"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/kvfront/internal/pubsub"
	"github.com/chubby/chubby/kvfront/internal/wire"
)

const (
	channels, patterns = false, true
	// committedPatience is how long the messages of a transaction, which can no longer be refused, wait for the rate limit.
	committedPatience = time.Second
)

// outbox holds what a transaction publishes until it has committed.
type outbox struct {
	open     bool
	messages []pubsub.Message
	bytes    int
}

func publish(c *conn, args []string) wire.Reply {
	message := pubsub.Message{Channel: args[1], Text: args[2]}
	if len(message.Channel) > pubsub.MaxChannel || c.outbox.bytes+message.Size() > pubsub.MaxBytes {
		return wire.Errorf("ERR a channel has at most %d bytes, and what is published at once %d KiB", pubsub.MaxChannel, pubsub.MaxBytes>>10)
	}
	receivers := wire.Integer(c.server.hub.Receivers(message.Channel))
	if c.outbox.open {
		c.outbox.messages, c.outbox.bytes = append(c.outbox.messages, message), c.outbox.bytes+message.Size()
	} else if err := c.publish([]pubsub.Message{message}, 0); err != nil {
		return c.failure(err)
	}
	return receivers
}

func (c *conn) publish(messages []pubsub.Message, patience time.Duration) error {
	caller, err := c.caller()
	if err != nil {
		return err
	}
	return c.server.hub.Publish(c.Call(), caller, messages, patience)
}

// publishCommitted can only count a failure: the client must be told that its writes were made.
func (c *conn) publishCommitted(messages []pubsub.Message) {
	if c.publish(messages, committedPatience) != nil {
		c.server.failures.WithLabelValues("message_lost").Add(float64(len(messages)))
	}
}

func (c *conn) subscribedInRESP2() bool { return !c.resp3 && c.subscriber.Count() > 0 }

func (c *conn) confirmation(command string, name wire.Reply) wire.Reply {
	return wire.Push(wire.Bulk(strings.ToLower(command)), name, wire.Integer(c.subscriber.Count()))
}

func subscribe(pattern bool) handler {
	return func(c *conn, args []string) wire.Reply {
		caller, err := c.caller()
		if err != nil {
			return c.failure(err)
		}
		if c.subscriber == nil {
			subscriber := c.server.hub.Subscriber(caller, c.Abort)
			c.subscriber = subscriber
			c.pushers.Go(func() { c.push(subscriber) })
		}
		topics := make([]pubsub.Topic, len(args)-1)
		for i, name := range args[1:] {
			topics[i] = pubsub.Topic{Name: strings.Clone(name), Pattern: pattern}
		}
		replies := wire.Reply{Kind: wire.KindSeveral}
		err = c.subscriber.Subscribe(c.Call(), topics, func(topic pubsub.Topic) {
			replies.Items = append(replies.Items, c.confirmation(args[0], wire.Bulk(topic.Name)))
		})
		if c.subscriber.Count() == 0 {
			c.stopSubscribing()
		}
		if err != nil {
			return c.failure(err)
		}
		return replies
	}
}

func unsubscribe(pattern bool) handler {
	return func(c *conn, args []string) wire.Reply {
		names := args[1:]
		if len(names) == 0 && c.subscriber != nil {
			names = c.subscriber.Names(pattern)
		}
		if len(names) == 0 {
			return c.confirmation(args[0], wire.Null)
		}
		replies := wire.Reply{Kind: wire.KindSeveral}
		for _, name := range names {
			if c.subscriber != nil {
				c.subscriber.Unsubscribe(pubsub.Topic{Name: name, Pattern: pattern})
			}
			replies.Items = append(replies.Items, c.confirmation(args[0], wire.Bulk(name)))
		}
		if c.subscriber.Count() == 0 {
			c.stopSubscribing()
		}
		return replies
	}
}

func (c *conn) stopSubscribing() {
	if c.subscriber != nil {
		c.subscriber.Close()
		c.subscriber = nil
	}
}

// errSubscribed keeps subscriptions from outlasting the rights that they were made with.
var errSubscribed = api.Errorf(api.ErrInvalid, "a connection with subscriptions cannot change its user")

// push sends a subscriber's messages until it is closed.
func (c *conn) push(subscriber *pubsub.Subscriber) {
	for range subscriber.Arrived() {
		c.mu.Lock()
		for _, d := range subscriber.Take() {
			if d.Topic.Pattern {
				c.send(wire.Push(wire.Bulks("pmessage", d.Topic.Name, d.Channel, d.Text)...))
			} else {
				c.send(wire.Push(wire.Bulks("message", d.Channel, d.Text)...))
			}
		}
		_ = c.Flush() // A failure ends the connection.
		c.mu.Unlock()
	}
}
