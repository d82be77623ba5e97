package dnsfront

import (
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/internal/zone"
)

// transferMessageSize keeps every name of a message within reach of compression.
const transferMessageSize = 16 << 10

func (s *Server) isSecondary(address netip.Addr) bool {
	return slices.ContainsFunc(s.config.Secondaries, func(secondary netip.AddrPort) bool {
		return secondary.Addr().Unmap().WithZone("") == address
	})
}

// beginTransfer screens an AXFR or IXFR request. No history is kept, so IXFR
// gets the whole zone or, where that is not needed or cannot be sent, its SOA (RFC 1995).
func (r *responder) beginTransfer(x *exchange, from asker) outcome {
	question := x.query.Question[0]
	switch {
	case !r.isSecondary(from.address):
		x.fail(dns.RcodeRefused)
	case question.Qtype == dns.TypeAXFR && !from.stream:
		x.fail(dns.RcodeNotImplemented)
	case question.Qtype == dns.TypeAXFR:
		return outcome{transfer: x}
	default:
		r.resolve(question.Name, dns.TypeSOA, x.limit)
		x.take(&r.resolver.Reply)
		if len(x.reply.Answer) != 1 || x.reply.Answer[0].Header().Rrtype != dns.TypeSOA {
			if x.reply.Rcode != dns.RcodeServerFailure {
				x.fail(dns.RcodeNotAuth)
			}
		} else if from.stream && !hasSerial(x.query.Ns, r.resolver.Reply.Answer[0].Body.Serial()) {
			return outcome{transfer: x}
		}
	}
	return outcome{reply: r.finish(x)}
}

// hasSerial reports whether a secondary has that version, or a later one from a bridge that is ahead.
func hasSerial(records []dns.RR, serial uint32) bool {
	return slices.ContainsFunc(records, func(rr dns.RR) bool {
		soa, ok := rr.(*dns.SOA)
		return ok && int32(soa.Serial-serial) >= 0
	})
}

// transfer sends a zone as it is at one moment (RFC 5936).
func (r *responder) transfer(x *exchange, send func([]byte) error) error {
	origin, err := zone.ParseName(x.query.Question[0].Name)
	if err != nil {
		return err
	}
	if !r.transfers.take() {
		x.fail(dns.RcodeServerFailure)
		return send(r.finish(x))
	}
	defer r.transfers.release()
	records, rcode := r.store.Transfer(origin.Lower())
	if rcode != dns.RcodeSuccess {
		x.fail(rcode)
		return send(r.finish(x))
	}
	r.metrics.transfers.Add(1)
	x.reply.Authoritative = true
	for records = append(records, records[0]); len(records) > 0; {
		n := 0
		for size := 0; n < len(records); n++ {
			if size += len(records[n].Name) + len(records[n].Body); size > transferMessageSize && n > 0 {
				break
			}
		}
		x.reply.Answer, records = x.convert(records[:n]), records[n:]
		packed, err := x.pack()
		if err != nil {
			return err
		}
		if err := send(packed); err != nil {
			return err
		}
	}
	return nil
}
