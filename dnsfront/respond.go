package dnsfront

import (
	"context"
	"errors"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/dnsfront/internal/authority"
	"github.com/chubby/chubby/dnsfront/internal/tcp"
	"github.com/chubby/chubby/dnsfront/internal/udp"
	"github.com/chubby/chubby/dnsfront/internal/wire"
)

// responder answers requests, one at a time, from any transport. Ordinary
// queries take the fast path, here; the rest take the general one.
type responder struct {
	*Server
	// ctx ends when the server stops.
	ctx      context.Context
	counts   *replyCounts
	resolver *authority.Resolver
	query    wire.Query
	packer   wire.Packer
}

func (s *Server) newResponder(ctx context.Context) *responder {
	return &responder{Server: s, ctx: ctx, counts: s.metrics.nextCounts(), resolver: s.store.NewResolver()}
}

// asker is where a request came from.
type asker struct {
	address netip.Addr
	// stream says that the transport takes replies of any size.
	stream bool
}

// outcome is what to do about a request. With no field set it is ignored.
type outcome struct {
	reply []byte
	// forward waits for an upstream and returns the reply. It must be called, and may outlive the request.
	forward func() []byte
	// transfer is a permitted request for a whole zone.
	transfer *exchange
}

func (s *Server) forwardsFor(address netip.Addr) bool {
	return slices.ContainsFunc(s.config.ForwardFor, func(network netip.Prefix) bool { return network.Contains(address) })
}

// respond may build the reply in buf. It never blocks.
func (r *responder) respond(request, buf []byte, from asker) outcome {
	if !r.query.Parse(request) {
		return r.respondGenerally(request, from, false)
	}
	limit := dns.MaxMsgSize
	if !from.stream {
		limit = r.query.UDPLimit()
	}
	r.resolver.Resolve(r.query.Name, r.query.Type, limit)
	reply := &r.resolver.Reply
	reply.CanRecurse = r.forwardsFor(from.address)
	if !r.resolver.Unfinished || !reply.CanRecurse || !r.query.WantsRecursion() {
		if packed := r.packer.Pack(buf, &r.query, reply, limit); packed != nil {
			r.counts.add(reply.Rcode)
			return outcome{reply: packed}
		}
	}
	return r.respondGenerally(request, from, true)
}

func (r *responder) serveUDP(request, buf []byte, from *udp.Peer) []byte {
	result := r.respond(request, buf, asker{address: from.Addr()})
	if forward := result.forward; forward != nil {
		peer := *from
		r.tasks.Go(func() { peer.Send(forward()) })
	}
	return result.reply
}

var errNotAQuery = errors.New("not a DNS query")

func (r *responder) tcpHandler(client netip.Addr) tcp.Handler {
	buf := make([]byte, 0, dns.MinMsgSize)
	return func(request []byte, send func([]byte) error) error {
		switch result := r.respond(request, buf, asker{address: client, stream: true}); {
		case result.reply != nil:
			return send(result.reply)
		case result.forward != nil:
			return send(result.forward())
		case result.transfer != nil:
			return r.transfer(result.transfer, send)
		}
		return errNotAQuery
	}
}
