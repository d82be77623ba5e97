// Package admission is the gRPC server that a replica and a proxy share: what
// one connection may ask of it, and which calls it sheds under load.
package admission

import (
	"context"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/stats"
	"google.golang.org/grpc/tap"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
)

// A call is arriving from when its header is read until the rules have it.
const (
	// maxArrivingPerConnection keeps one client from taking the others' turns.
	maxArrivingPerConnection = 1024
	// With maxQueued calls waiting for a turn, only a connection with fewer than
	// lightLoad arriving gets more in. At four times as many, none does.
	maxQueued = 4096
	lightLoad = 8
	// readsPerConnection is how many of those have their message read at a time.
	// Flow control holds each of the others to streamWindow, so half-sent messages take little memory.
	readsPerConnection = 16
	streamWindow       = 64 << 10
	// maxStreamsPerConnection bounds KeepAlive streams, each of which costs heartbeats.
	maxStreamsPerConnection = 16
	// overloadRetry is the first pause of a client that was turned away.
	overloadRetry = 10 * time.Millisecond
)

// Gate sheds load before a call's message is read or a goroutine starts:
// new work first, then what gives things up, and KeepAlives never.
type Gate struct {
	// Queued counts the calls that wait for the server's turn.
	Queued atomic.Int64
	// Shed counts the calls that have been turned away.
	Shed atomic.Uint64
}

type (
	connectionKey struct{}
	arrivalKey    struct{}
)

type connection struct {
	arriving, streams atomic.Int64
	reading           chan struct{}
}

// arrival is one call's share of its connection's count.
type arrival struct {
	of            *connection
	over, reading atomic.Bool
	// unwatch spares the goroutine that would call end again when the call is over.
	unwatch func() bool
}

// awaitReading waits until the call's message may be read.
func (a *arrival) awaitReading(ctx context.Context) {
	select {
	case a.of.reading <- struct{}{}:
		if a.reading.Store(true); a.over.Load() {
			a.endReading()
		}
	case <-ctx.Done():
	}
}

func (a *arrival) endReading() {
	if a.reading.CompareAndSwap(true, false) {
		<-a.of.reading
	}
}

func (a *arrival) end() {
	defer a.endReading()
	if a.over.CompareAndSwap(false, true) {
		a.of.arriving.Add(-1)
	}
}

// Arrived says that a call has reached the rules, or will not.
func Arrived(ctx context.Context) {
	if a, ok := ctx.Value(arrivalKey{}).(*arrival); ok {
		a.unwatch()
		a.end()
	}
}

func (g *Gate) admit(ctx context.Context, info *tap.Info) (context.Context, error) {
	c, ok := ctx.Value(connectionKey{}).(*connection)
	if !ok {
		return ctx, nil
	}
	room := int64(1)
	switch info.FullMethodName {
	case chubbyv1.Chubby_KeepAlive_FullMethodName:
		if c.streams.Load() >= maxStreamsPerConnection {
			return ctx, api.Errorf(api.ErrOverLimit, "a connection has at most %d KeepAlive streams, each for any number of sessions", maxStreamsPerConnection)
		}
		c.streams.Add(1)
		context.AfterFunc(ctx, func() { c.streams.Add(-1) })
		return ctx, nil
	case chubbyv1.Chubby_Locate_FullMethodName, chubbyv1.Chubby_Release_FullMethodName, chubbyv1.Chubby_Close_FullMethodName,
		chubbyv1.Chubby_CloseSession_FullMethodName, chubbyv1.Chubby_Cancel_FullMethodName:
		room = 2
	}
	own, queued := c.arriving.Load()/room, g.Queued.Load()/room
	if own >= maxArrivingPerConnection || queued >= maxQueued && own >= lightLoad || queued >= 4*maxQueued {
		err := api.Errorf(api.ErrOverloaded, "the master is overloaded, and has not looked at the call; retry after %v", overloadRetry)
		err.RetryAfter = overloadRetry
		g.Shed.Add(1)
		return ctx, err
	}
	c.arriving.Add(1)
	this := &arrival{of: c}
	this.unwatch = context.AfterFunc(ctx, this.end)
	return context.WithValue(ctx, arrivalKey{}, this), nil
}

// connections is a stats.Handler, since gRPC offers no other place between a call's header and its message.
type connections struct{}

func (connections) TagConn(ctx context.Context, _ *stats.ConnTagInfo) context.Context {
	return context.WithValue(ctx, connectionKey{}, &connection{reading: make(chan struct{}, readsPerConnection)})
}

func (connections) HandleConn(context.Context, stats.ConnStats) {}

func (connections) TagRPC(ctx context.Context, _ *stats.RPCTagInfo) context.Context {
	if a, ok := ctx.Value(arrivalKey{}).(*arrival); ok {
		a.awaitReading(ctx)
	}
	return ctx
}

func (connections) HandleRPC(ctx context.Context, event stats.RPCStats) {
	if _, read := event.(*stats.InPayload); read {
		if a, ok := ctx.Value(arrivalKey{}).(*arrival); ok {
			a.endReading()
		}
	}
}
