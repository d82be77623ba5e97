// Package link keeps a client connected to the master of one cell: it finds the
// master, notices when that goes silent, and carries the KeepAlive stream for
// any number of sessions.
package link

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/hostport"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/wait"
)

// Config says where a cell is and how to reach it.
type Config struct {
	// Addresses are replicas, or DNS names that list them.
	Addresses []string
	// Dial, if set, makes every connection.
	Dial func(ctx context.Context, address string) (net.Conn, error)
	// TLS, if set, returns the configuration of each connection.
	TLS func() *tls.Config
	// Token, if set, goes with every call.
	Token string
	// Cell, if set, is the name that the cell must have.
	Cell string
	// Authority, if set, is the name that every server's certificate must have, in place of its address.
	Authority string
	// Partition is the one to connect to. Partitions, unless it is 0, is how many the cell must have.
	Partition, Partitions int
	// Unlisted, if set, receives the updates of sessions that have not been added. It must not block.
	Unlisted func(partition int, epoch uint64, update *chubbyv1.SessionUpdate)
}

// Session is a session's end of the KeepAlive stream. Its methods must not block.
type Session interface {
	// Attach says that the stream now leads to the master of this epoch.
	Attach(epoch uint64)
	Receive(epoch uint64, update *chubbyv1.SessionUpdate)
}

// Master is a connection to one master. When it is dropped, its calls fail.
type Master struct {
	chubbyv1.ChubbyClient
	Epoch uint64
	Cell  string
	// Address is the server's, before DNS resolution.
	Address string
	// Proxy is 0 unless the connection leads to a proxy, which stands for the master.
	Proxy uint64

	conn  callerConn
	drop  context.CancelCauseFunc
	done  <-chan struct{}
	clock *atomic.Int64
}

// Clock returns a past reading of the cell's clock, or 0 if the server is too old to know writers and light handles.
func (m *Master) Clock() int64 { return m.clock.Load() }

// For returns the same connection, on which calls are made for another caller.
func (m *Master) For(shown identity.Credentials) *Master {
	other := *m
	other.conn = as(m.conn.ClientConn, identity.Caller{Own: m.conn.own, Acting: true, For: shown})
	other.ChubbyClient = chubbyv1.NewChubbyClient(other.conn)
	return &other
}

// Admin returns the master's Admin service.
func (m *Master) Admin() chubbyv1.AdminClient { return chubbyv1.NewAdminClient(m.conn) }

// Connection returns the connection, for any service.
func (m *Master) Connection() grpc.ClientConnInterface { return m.conn }

// Done is closed when the connection has been dropped.
func (m *Master) Done() <-chan struct{} { return m.done }

// Drop makes the link look for the master again.
func (m *Master) Drop(cause error) { m.drop(cause) }

func (m *Master) live() bool {
	select {
	case <-m.done:
		return false
	default:
		return true
	}
}

// Link is the connection to whichever replica is master. It is safe for concurrent use.
type Link struct {
	config Config
	// set is nil unless the link tells a Set how many partitions there are.
	set    *Set
	stop   context.CancelFunc
	done   chan struct{}
	master atomic.Pointer[Master]
	posted chan struct{}

	// These belong to the goroutine that locates the master.
	cell    string
	learned []string
	// seeds are where replicas of other partitions say that this one is.
	seeds []string
	// replicas are the configured addresses that have answered, and not as proxies.
	replicas map[string]bool

	mu       sync.Mutex
	found    chan struct{} // closed and replaced when master is set
	lastErr  error
	sessions map[string]Session
	outbox   map[string]*chubbyv1.Renewal
}

// New starts to look for the master, and keeps at it until Close.
func New(config Config) (*Link, error) { return start(config, nil, nil) }

func start(config Config, set *Set, seeds []string) (*Link, error) {
	addresses := make([]string, len(config.Addresses))
	for i, address := range config.Addresses {
		var err error
		if addresses[i], err = hostport.Complete(address, api.DefaultPort); err != nil {
			return nil, err
		}
	}
	config.Addresses = addresses
	if err := identity.CheckToken(config.Token); err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	l := &Link{
		config:   config,
		set:      set,
		seeds:    seeds,
		cell:     config.Cell,
		stop:     stop,
		done:     make(chan struct{}),
		posted:   make(chan struct{}, 1),
		found:    make(chan struct{}),
		lastErr:  errors.New("no replica has answered"),
		replicas: map[string]bool{},
		sessions: map[string]Session{},
		outbox:   map[string]*chubbyv1.Renewal{},
	}
	go l.run(ctx)
	return l, nil
}

// Close ends every connection.
func (l *Link) Close() {
	l.stop()
	<-l.done
}

// Connected reports whether the link has a master at this moment.
func (l *Link) Connected() bool {
	m := l.master.Load()
	return m != nil && m.live()
}

// Latest returns the last master that was found, which may be gone, or nil.
func (l *Link) Latest() *Master { return l.master.Load() }

// Cell returns the cell's name, or "" if no master has been found yet.
func (l *Link) Cell() string {
	if m := l.master.Load(); m != nil {
		return m.Cell
	}
	return ""
}

// Master waits for a master, for no longer than patience. It fails with
// ErrUnavailable, which wraps the context's error if that was the cause, or ErrClosed.
func (l *Link) Master(ctx context.Context, patience time.Duration) (*Master, error) {
	if m := l.master.Load(); m != nil && m.live() {
		return m, nil
	}
	timeout := time.NewTimer(patience)
	defer timeout.Stop()
	for {
		l.mu.Lock()
		found := l.found
		l.mu.Unlock()
		if m := l.master.Load(); m != nil && m.live() {
			return m, nil
		}
		if err := l.await(ctx, found, timeout, patience); err != nil {
			return nil, err
		}
	}
}

func (l *Link) await(ctx context.Context, news <-chan struct{}, timeout *time.Timer, patience time.Duration) error {
	select {
	case <-news:
		return nil
	case <-l.done:
		return api.Errorf(api.ErrClosed, "the client is closed")
	case <-timeout.C:
		return api.Errorf(api.ErrUnavailable, "%s for %v", l.trouble(), patience)
	case <-ctx.Done():
		return api.Errorf(api.ErrUnavailable, "%s: %w", l.trouble(), ctx.Err())
	}
}

func (l *Link) trouble() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.partitions() > 1 {
		return fmt.Sprintf("partition %d unavailable: no master found (%v)", l.config.Partition, l.lastErr)
	}
	return fmt.Sprintf("cell unavailable: no master found at %v (%v)", l.config.Addresses, l.lastErr)
}

func (l *Link) noteFailure(err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lastErr = err
}

// Add puts a session on the stream.
func (l *Link) Add(id string, s Session) {
	l.mu.Lock()
	l.sessions[id] = s
	l.mu.Unlock()
	if m := l.master.Load(); m != nil {
		s.Attach(m.Epoch)
	}
}

// Remove takes a session off the stream.
func (l *Link) Remove(id string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.sessions, id)
	delete(l.outbox, id)
}

// Post queues a renewal in place of the session's last one, if that is still unsent.
func (l *Link) Post(renewal *chubbyv1.Renewal) {
	l.mu.Lock()
	if l.outbox[renewal.GetSession()].GetExtend() {
		renewal.Extend = true
	}
	l.outbox[renewal.GetSession()] = renewal
	l.mu.Unlock()
	l.signalPosted()
}

func (l *Link) signalPosted() {
	select {
	case l.posted <- struct{}{}:
	default:
	}
}

func (l *Link) run(ctx context.Context) {
	defer close(l.done)
	for {
		found, ok := l.locate(ctx)
		if !ok {
			return
		}
		started := time.Now()
		l.noteFailure(fmt.Errorf("%s: %w", found.endpoint.address, l.serve(ctx, found)))
		closeConn(found.conn)
		// No replica lists itself, and every configured one may have been replaced.
		if found.reply.GetProxy() == 0 {
			l.learned = append(l.learned, found.endpoint.authority)
		}
		wait.For(ctx, firstRetry-time.Since(started))
	}
}

// closeConn drops the error, which only ever says that conn was closed before.
func closeConn(conn *grpc.ClientConn) { _ = conn.Close() }
