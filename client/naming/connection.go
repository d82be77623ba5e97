package naming

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/silence"
	"github.com/chubby/chubby/internal/wait"
)

const (
	// maxSilence is how long a server, which sends a heartbeat each second, may say nothing.
	maxSilence = 5 * time.Second
	// The pause after a round of failures doubles from firstPause to lastPause.
	firstPause = 50 * time.Millisecond
	lastPause  = time.Second
	// probePause is how often a client whose server is stale asks the others.
	probePause = time.Second
)

var errSilent = fmt.Errorf("silent for %v", maxSilence)

// connection is a server that has answered.
type connection struct {
	names chubbyv1.NamesClient
	// ended is closed when the client has left the server.
	ended <-chan struct{}
}

// fresher is the reason for leaving a stale server: the index of one that is not.
type fresher int

func (fresher) Error() string { return "another name server is in touch with the cell" }

// run keeps the client connected until Close.
func (c *Client) run() {
	defer close(c.done)
	n := len(c.config.Addresses)
	// Starting anywhere spreads clients over the servers.
	at, failures, pause := rand.IntN(n), 0, firstPause //nolint:gosec // Spreading load needs no secrecy.
	for c.closed.Err() == nil {
		answered, err := c.serve(at)
		err = fmt.Errorf("%s: %w", c.config.Addresses[at], err)
		at = (at + 1) % n
		if next, ok := errors.AsType[fresher](err); ok {
			at = int(next)
		}
		if answered {
			failures, pause = 0, firstPause
			wait.For(c.closed, jitter(firstPause))
		} else if failures++; failures%n == 0 {
			c.noServer(err)
			wait.For(c.closed, jitter(pause))
			pause = min(2*pause, lastPause)
		}
	}
}

// jitter keeps the clients of a failed server from all coming back at once.
func jitter(d time.Duration) time.Duration { return d/2 + rand.N(d/2) } //nolint:gosec // Jitter needs no secrecy.

func (c *Client) dial(at int) (*grpc.ClientConn, error) {
	transport := insecure.NewCredentials()
	if c.config.TLS != nil {
		transport = credentials.NewTLS(c.config.TLS())
	}
	options := []grpc.DialOption{grpc.WithTransportCredentials(transport), grpc.WithNoProxy()}
	if c.config.Dial != nil {
		options = append(options, grpc.WithContextDialer(c.config.Dial))
	}
	return grpc.NewClient("passthrough:///"+c.config.Addresses[at], options...)
}

// serve uses one server for as long as it can, and returns why no longer.
func (c *Client) serve(at int) (answered bool, err error) {
	conn, err := c.dial(at)
	if err != nil {
		return false, err
	}
	defer func() { _ = conn.Close() }()
	ctx, leave := context.WithCancelCause(c.closed)
	var helpers sync.WaitGroup
	defer func() {
		leave(nil)
		helpers.Wait()
		c.detach()
	}()
	watchdog := silence.After(maxSilence, func() { leave(errSilent) })
	defer watchdog.Stop()

	server := &connection{chubbyv1.NewNamesClient(conn), ctx.Done()}
	stream, err := server.names.Cache(ctx)
	for err == nil {
		var response *chubbyv1.NamesCacheResponse
		if response, err = stream.Recv(); err != nil {
			break
		}
		watchdog.Reset(maxSilence)
		if err = c.receive(response); err == nil && !answered {
			answered = true
			c.attach(server)
			helpers.Go(func() { c.send(ctx, stream) })
			helpers.Go(func() { c.leaveIfStale(ctx, at, leave) })
		}
	}
	if ctx.Err() != nil {
		return answered, context.Cause(ctx)
	}
	return answered, errors.New(status.Convert(err).Message())
}

func (c *Client) send(ctx context.Context, stream grpc.BidiStreamingClient[chubbyv1.NamesLookupRequest, chubbyv1.NamesCacheResponse]) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-c.queued:
		}
		if names := c.nextRequest(); len(names) > 0 {
			// A failed Send shows in the next Recv, with the reason.
			_ = stream.Send(&chubbyv1.NamesLookupRequest{Names: names})
		}
	}
}

// leaveIfStale gives up a stale server only for one that is known to be better.
// When the cell itself is down all are stale, and moving would only empty the cache.
func (c *Client) leaveIfStale(ctx context.Context, at int, leave context.CancelCauseFunc) {
	n := len(c.config.Addresses)
	for step := 0; n > 1 && ctx.Err() == nil; step++ {
		wait.For(ctx, jitter(probePause))
		c.mu.Lock()
		stale := c.stale
		c.mu.Unlock()
		if other := (at + 1 + step%(n-1)) % n; stale && c.isFresh(ctx, other) {
			leave(fresher(other))
		}
	}
}

func (c *Client) isFresh(ctx context.Context, at int) bool {
	conn, err := c.dial(at)
	if err != nil {
		return false
	}
	defer func() { _ = conn.Close() }()
	ctx, cancel := context.WithTimeout(ctx, maxSilence)
	defer cancel()
	response, err := chubbyv1.NewNamesClient(conn).Lookup(ctx, &chubbyv1.NamesLookupRequest{})
	return err == nil && !response.GetStale()
}
