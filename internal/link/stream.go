package link

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/silence"
)

const (
	helloTimeout = 2 * time.Second
	// silentBeats missed heartbeats make a connection dead.
	silentBeats = 3
)

var errSilent = errors.New("the master went silent")

// serve runs the KeepAlive stream to a master until it fails, and returns why.
func (l *Link) serve(ctx context.Context, found answer) error {
	control, err := l.dial(found.endpoint)
	if err != nil {
		return err
	}
	defer closeConn(control)
	var sender sync.WaitGroup
	defer sender.Wait()
	ctx, drop := context.WithCancelCause(ctx)
	defer drop(nil)
	quiet := silence.After(helloTimeout, func() { drop(errSilent) })
	defer quiet.Stop()

	stream, err := chubbyv1.NewChubbyClient(l.asSelf(control)).KeepAlive(ctx)
	if err != nil {
		return err
	}
	var clock atomic.Int64
	for first := true; ; first = false {
		response, err := stream.Recv()
		if err != nil {
			drop(err)
			return context.Cause(ctx)
		}
		quiet.Reset(silentBeats * time.Duration(response.GetHeartbeatMs()) * time.Millisecond)
		if others := response.GetAddresses(); len(others) > 0 {
			l.learned = others
		}
		if response.GetProxy() != found.reply.GetProxy() {
			return errors.New("two connections to it have reached different servers; list the proxies themselves, and no load balancer")
		}
		if clock.Store(response.GetClockMs()); first {
			conn := l.asSelf(found.conn)
			l.publish(&Master{
				ChubbyClient: chubbyv1.NewChubbyClient(conn),
				conn:         conn,
				Epoch:        response.GetEpoch(),
				Cell:         found.reply.GetCell(),
				Address:      found.endpoint.authority,
				Proxy:        response.GetProxy(),
				drop:         drop,
				done:         ctx.Done(),
				clock:        &clock,
			})
			sender.Go(func() { l.sendRenewals(ctx, stream) })
		}
		for _, update := range response.GetUpdates() {
			l.mu.Lock()
			s := l.sessions[update.GetSession()]
			l.mu.Unlock()
			if s != nil {
				s.Receive(response.GetEpoch(), update)
			} else if l.config.Unlisted != nil {
				l.config.Unlisted(l.config.Partition, response.GetEpoch(), update)
			}
		}
	}
}

func (l *Link) publish(m *Master) {
	// The master is stored before the sessions are listed, and Add does the
	// reverse, so a session added meanwhile is attached by one or the other.
	l.master.Store(m)
	l.mu.Lock()
	sessions := slices.Collect(maps.Values(l.sessions))
	l.mu.Unlock()
	for _, s := range sessions {
		s.Attach(m.Epoch)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	close(l.found)
	l.found = make(chan struct{})
}

// sendRenewals returns when the stream fails, whose reader then learns why.
// What it had taken is lost, and attaching to the next stream makes up for it.
func (l *Link) sendRenewals(ctx context.Context, stream chubbyv1.Chubby_KeepAliveClient) {
	for {
		l.mu.Lock()
		renewals := slices.Collect(maps.Values(l.outbox))
		clear(l.outbox)
		l.mu.Unlock()
		for chunk := range slices.Chunk(renewals, api.MaxRenewals) {
			if stream.Send(&chubbyv1.KeepAliveRequest{Renewals: chunk}) != nil {
				return
			}
		}
		select {
		case <-l.posted:
		case <-ctx.Done():
			return
		}
	}
}
