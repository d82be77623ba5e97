// Package forward asks other name servers.
package forward

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"
)

const (
	// attemptTimeout bounds one exchange with one server.
	attemptTimeout = 2 * time.Second
	// totalTimeout is less than the five seconds after which stub resolvers give up.
	totalTimeout = 4500 * time.Millisecond
)

// Upstreams is resolvers that stand in for each other.
type Upstreams struct {
	Servers []netip.AddrPort
	// preferred is the server that last answered, so that a dead one is not waited for every time.
	preferred atomic.Int32
}

// Ask returns the first useful reply to query.
func (u *Upstreams) Ask(ctx context.Context, query *dns.Msg) (*dns.Msg, error) {
	ctx, cancel := context.WithTimeout(ctx, totalTimeout)
	defer cancel()
	var failures error
	first := int(u.preferred.Load())
	for i := 0; i < len(u.Servers) && ctx.Err() == nil; i++ {
		at := (first + i) % len(u.Servers)
		reply, err := Exchange(ctx, netip.Addr{}, u.Servers[at], query)
		if err == nil {
			if reply.Rcode == dns.RcodeSuccess || reply.Rcode == dns.RcodeNameError {
				u.preferred.Store(int32(at))
				return reply, nil
			}
			err = fmt.Errorf("%v answered %s", u.Servers[at], dns.RcodeToString[reply.Rcode])
		}
		if ctx.Err() != nil { // There was no time to try the rest: start with them next.
			u.preferred.CompareAndSwap(int32(first), int32((at+1)%len(u.Servers)))
		}
		failures = errors.Join(failures, err)
	}
	return nil, errors.Join(failures, ctx.Err())
}

// Exchange sends a message with a fresh ID from a fresh port, at the address
// from if that is valid, and returns the reply. It turns to TCP if that is cut.
func Exchange(ctx context.Context, from netip.Addr, server netip.AddrPort, query *dns.Msg) (*dns.Msg, error) {
	query.Id = dns.Id()
	local := netip.AddrPortFrom(from, 0)
	reply, err := exchange(ctx, net.UDPAddrFromAddrPort(local), server, query)
	if reply != nil && reply.Truncated {
		reply, err = exchange(ctx, net.TCPAddrFromAddrPort(local), server, query)
	}
	if err != nil {
		return nil, err
	}
	if !reply.Response || len(reply.Question) != 1 || reply.Question[0].Qtype != query.Question[0].Qtype ||
		!strings.EqualFold(reply.Question[0].Name, query.Question[0].Name) {
		return nil, fmt.Errorf("%v answered another question, with %s", server, dns.RcodeToString[reply.Rcode])
	}
	return reply, nil
}

func exchange(ctx context.Context, local net.Addr, server netip.AddrPort, query *dns.Msg) (*dns.Msg, error) {
	client := dns.Client{Net: local.Network(), Timeout: attemptTimeout, Dialer: &net.Dialer{LocalAddr: local, Timeout: attemptTimeout}}
	conn, err := client.DialContext(ctx, server.String())
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.Close() }()
	// The library heeds a context's deadline but not its cancellation.
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	reply, _, err := client.ExchangeWithConnContext(ctx, query, conn)
	return reply, err
}
