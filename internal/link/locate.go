package link

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/partition"
	"github.com/chubby/chubby/internal/wait"
)

const (
	// locateWait is how long a replica that is not master may hold a Locate.
	// Waiting there, not here, tells the client of a new master at once.
	locateWait    = time.Second
	locateTimeout = locateWait + 2*time.Second
	firstRetry    = 20 * time.Millisecond
	lastRetry     = 400 * time.Millisecond
	resolveEvery  = 2 * time.Second
	// maxEndpoints bounds the addresses that one search tries.
	maxEndpoints = 64
	// flowWindow is fixed, which spares every call gRPC's bandwidth probe.
	flowWindow = 4 << 20
)

// endpoint is one place where a replica may be.
type endpoint struct {
	address string
	// authority is the address before DNS resolution.
	authority string
}

// answer is a reply to Locate, or none if the endpoint has failed. The master's comes with its connection.
type answer struct {
	endpoint endpoint
	reply    *chubbyv1.LocateResponse
	conn     *grpc.ClientConn
}

// search asks every known address at once, until one proves to be the master.
type search struct {
	link      *Link
	workers   sync.WaitGroup
	endpoints chan endpoint
	answers   chan answer
}

func (l *Link) locate(ctx context.Context) (answer, bool) {
	ctx, cancel := context.WithCancel(ctx)
	s := &search{link: l, endpoints: make(chan endpoint), answers: make(chan answer)}
	defer s.workers.Wait()
	defer cancel()

	resolved, probed := map[string]bool{}, map[string]bool{}
	try := func(addresses ...string) {
		for _, address := range addresses {
			if address != "" && !resolved[address] && len(resolved) < maxEndpoints {
				resolved[address] = true
				s.workers.Go(func() { s.resolve(ctx, address) })
			}
		}
	}
	try(l.config.Addresses...)
	try(l.learned...)
	try(l.seeds...)
	choice := newChoice(l)
	for !choice.made() {
		select {
		case <-ctx.Done():
			choice.discard()
			return answer{}, false
		case <-choice.patience:
			clear(choice.undecided)
		case e := <-s.endpoints:
			if !probed[e.address] && len(probed) < maxEndpoints {
				probed[e.address] = true
				cell := l.cell
				s.workers.Go(func() { s.probe(ctx, e, cell) })
			}
		case a := <-s.answers:
			if choice.note(a); l.elsewhere(a.reply) {
				l.seeds = a.reply.GetPartitions()[l.config.Partition].GetAddresses()
				try(l.seeds...)
				continue
			}
			if a.reply != nil && a.reply.GetProxy() == 0 {
				l.learned = a.reply.GetAddresses()
			}
			if choice.best.conn == nil {
				try(a.reply.GetMasterAddress())
				try(l.learned...)
			}
		}
	}
	l.cell = choice.best.reply.GetCell()
	return choice.best, true
}

// resolve offers the endpoints that address stands for, again and again if it is a name.
func (s *search) resolve(ctx context.Context, address string) {
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		s.link.noteFailure(err)
		return
	}
	if _, err := netip.ParseAddr(host); err == nil {
		send(ctx, s.endpoints, endpoint{address: address, authority: address})
		return
	}
	for ctx.Err() == nil {
		ips, err := net.DefaultResolver.LookupIPAddr(ctx, host) // LookupHost would wait out a silent server, though ctx had ended.
		if err != nil && ctx.Err() == nil {
			s.link.noteFailure(err)
		}
		for _, ip := range ips {
			send(ctx, s.endpoints, endpoint{address: net.JoinHostPort(ip.String(), port), authority: address})
		}
		wait.For(ctx, resolveEvery)
	}
}

func send[T any](ctx context.Context, to chan<- T, value T) bool {
	select {
	case to <- value:
		return true
	case <-ctx.Done():
		return false
	}
}

// probe asks one endpoint until it is the master of cell, which is "" if any will do.
// A connection that failed is never used again: TCP's back-off ignores leases (§4.6).
func (s *search) probe(ctx context.Context, e endpoint, cell string) {
	for retry := firstRetry; ctx.Err() == nil; retry = min(2*retry, lastRetry) {
		conn, err := s.link.dial(e)
		if err == nil {
			if err = s.ask(ctx, e, conn, cell); err == nil {
				return
			}
			closeConn(conn)
		}
		if ctx.Err() == nil {
			message := status.Convert(err).Message()
			if s.link.config.TLS == nil && strings.Contains(message, "server preface") {
				message += "; does the cell need TLS?"
			}
			s.link.noteFailure(fmt.Errorf("%s: %s", e.address, message))
			send(ctx, s.answers, answer{endpoint: e})
		}
		wait.For(ctx, retry/2+rand.N(retry/2)) //nolint:gosec // Jitter needs no secrecy.
	}
}

// ask returns nil once it has handed conn over as the master's.
func (s *search) ask(ctx context.Context, e endpoint, conn *grpc.ClientConn, cell string) error {
	request := &chubbyv1.LocateRequest{}
	for {
		callCtx, cancel := context.WithTimeout(ctx, locateTimeout)
		reply, err := chubbyv1.NewChubbyClient(conn).Locate(callCtx, request)
		cancel()
		if err != nil {
			return err
		}
		if cell != "" && reply.GetCell() != cell {
			return fmt.Errorf("it serves cell %q, not %q", reply.GetCell(), cell)
		}
		if err := s.link.checkLayout(reply); err != nil {
			return err
		}
		a := answer{endpoint: e, reply: reply}
		if reply.GetIsMaster() && !s.link.elsewhere(reply) {
			a.conn = conn
		}
		if !send(ctx, s.answers, a) {
			return ctx.Err()
		}
		if a.conn != nil {
			return nil
		}
		if s.link.elsewhere(reply) {
			wait.For(ctx, resolveEvery)
			continue
		}
		if reply.GetProxy() != 0 {
			s.link.noteFailure(fmt.Errorf("the proxy at %s answers, but has not reached the master", e.address))
		} else {
			s.link.noteFailure(errors.New("replicas answer, but none is master; the cell may lack a quorum"))
		}
		if request.GetWaitMs() > 0 {
			wait.For(ctx, time.Millisecond)
		}
		request = &chubbyv1.LocateRequest{KnownEpoch: reply.GetEpoch(), WaitMs: locateWait.Milliseconds()}
	}
}

func (l *Link) dial(e endpoint) (*grpc.ClientConn, error) {
	dial := l.config.Dial
	if dial == nil {
		dial = func(ctx context.Context, address string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "tcp", address)
		}
	}
	transport := insecure.NewCredentials()
	if l.config.TLS != nil {
		transport = credentials.NewTLS(l.config.TLS())
	}
	options := []grpc.DialOption{
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return dial(ctx, e.address) }),
		grpc.WithUserAgent(agent()),
		grpc.WithAuthority(cmp.Or(l.config.Authority, e.authority)),
		grpc.WithTransportCredentials(transport),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(api.MaxMessageSize), grpc.MaxCallSendMsgSize(api.MaxMessageSize)),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 10 * time.Second, Timeout: 5 * time.Second}),
		grpc.WithStaticStreamWindowSize(flowWindow),
		grpc.WithStaticConnWindowSize(flowWindow),
		grpc.WithIdleTimeout(0),
		grpc.WithDisableRetry(),
	}
	if l.config.Partition != 0 {
		options = append(options, grpc.WithPerRPCCredentials(partitionHeader{partition.Header: strconv.Itoa(l.config.Partition)}))
	}
	return grpc.NewClient("passthrough:///cell", options...)
}
