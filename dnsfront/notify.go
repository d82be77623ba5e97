package dnsfront

import (
	"context"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/dnsfront/internal/authority"
	"github.com/chubby/chubby/dnsfront/internal/forward"
	"github.com/chubby/chubby/internal/zone"
)

const (
	// notifyPause follows each round, since every NOTIFY causes a transfer of the whole zone.
	notifyPause = time.Second
	// notifyTries is how often a NOTIFY is sent. After that the secondary's refresh timer serves.
	notifyTries = 5
)

// notifier tells secondaries of changes (RFC 1996), each at its own pace.
type notifier struct {
	server      *Server
	secondaries []*secondary
}

type secondary struct {
	address netip.AddrPort
	wake    chan struct{}

	mu sync.Mutex
	// due has the tries that are left for each zone.
	due map[zone.Name]int
}

func newNotifier(s *Server) *notifier {
	n := &notifier{server: s}
	for _, address := range s.config.Secondaries {
		n.secondaries = append(n.secondaries, &secondary{address: address, wake: make(chan struct{}, 1), due: map[zone.Name]int{}})
	}
	return n
}

func (n *notifier) start(ctx context.Context) {
	for _, to := range n.secondaries {
		n.server.tasks.Go(func() { n.run(ctx, to) })
	}
}

// changed never blocks.
func (n *notifier) changed(origins ...zone.Name) {
	for _, to := range n.secondaries {
		for _, origin := range origins {
			to.add(origin, notifyTries)
		}
	}
}

func (s *secondary) add(origin zone.Name, tries int) {
	s.mu.Lock()
	s.due[origin] = max(s.due[origin], tries)
	s.mu.Unlock()
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

func (s *secondary) takeDue() map[zone.Name]int {
	s.mu.Lock()
	defer s.mu.Unlock()
	due := s.due
	s.due = map[zone.Name]int{}
	return due
}

func (n *notifier) run(ctx context.Context, to *secondary) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-to.wake:
		}
		for origin, tries := range to.takeDue() {
			if n.server.store.Condition() == authority.Loading { // A transfer would fail.
				to.add(origin, tries)
			} else if err := n.send(ctx, to.address, origin); err != nil && tries > 1 {
				to.add(origin, tries-1)
			} else if err != nil && ctx.Err() == nil {
				n.server.config.Logger.Warn("a secondary has not answered NOTIFY", "secondary", to.address, "zone", origin.String(), "error", err)
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(notifyPause):
		}
	}
}

func (n *notifier) send(ctx context.Context, to netip.AddrPort, origin zone.Name) error {
	// A secondary heeds only the address that it knows as its primary's.
	var from netip.Addr
	if own := n.server.address.Addr(); !own.IsUnspecified() && own.Is4() == to.Addr().Is4() {
		from = own
	}
	reply, err := forward.Exchange(ctx, from, to, new(dns.Msg).SetNotify(origin.String()))
	if err != nil {
		return fmt.Errorf("sending NOTIFY: %w", err)
	}
	if reply.Rcode != dns.RcodeSuccess { // It need not carry every zone.
		n.server.config.Logger.Debug("a secondary declined NOTIFY", "secondary", to, "zone", origin.String(), "rcode", dns.RcodeToString[reply.Rcode])
	}
	return nil
}
