package dnsfront

import (
	"encoding/binary"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/dnsfront/internal/wire"
	"github.com/chubby/chubby/internal/zone"
)

// exchange is a request on the general path, and its reply so far.
type exchange struct {
	query, reply *dns.Msg
	limit        int
	// glue is how many additional records, from the first, must be sent.
	glue int
	// opt is the reply's OPT record, or nil.
	opt *dns.OPT
}

// respondGenerally answers any request, with miekg/dns. If resolved is set the
// resolver already has the answer: asking again would turn the rotation twice.
func (r *responder) respondGenerally(request []byte, from asker, resolved bool) outcome {
	if !wire.IsQuery(request) {
		return outcome{}
	}
	x := begin(request, from)
	x.reply.RecursionAvailable = r.forwardsFor(from.address)
	if x.reply.Rcode != dns.RcodeSuccess {
		return outcome{reply: r.finish(x)}
	}
	question := x.query.Question[0]
	if question.Qtype == dns.TypeAXFR || question.Qtype == dns.TypeIXFR {
		return r.beginTransfer(x, from)
	}
	if !resolved {
		r.resolve(question.Name, question.Qtype, x.limit)
	}
	x.take(&r.resolver.Reply)
	if r.resolver.Unfinished && x.reply.RecursionAvailable && x.query.RecursionDesired {
		return r.beginForward(x, r.resolver.Next)
	}
	return outcome{reply: r.finish(x)}
}

func (r *responder) resolve(text string, rrtype uint16, limit int) {
	name, err := zone.ParseName(text)
	if err != nil { // It came out of a message, so it is a name.
		name = zone.Root
	}
	r.resolver.Resolve([]byte(name), rrtype, limit)
}

// begin reads a request. The reply's code says whether it is one that can be answered (RFC 8906).
func begin(request []byte, from asker) *exchange {
	query := new(dns.Msg)
	err := query.Unpack(request) // It leaves the header whatever else is wrong.
	x := &exchange{query: query, limit: dns.MinMsgSize, reply: &dns.Msg{Compress: true, MsgHdr: dns.MsgHdr{
		Id: query.Id, Response: true, Opcode: query.Opcode, RecursionDesired: query.RecursionDesired, CheckingDisabled: query.CheckingDisabled,
	}}}
	sound := err == nil && complete(request, query)
	if sound && len(query.Question) == 1 {
		x.reply.Question = query.Question
	}
	opt := query.IsEdns0()
	if opt != nil {
		x.opt = &dns.OPT{Hdr: dns.RR_Header{Name: ".", Rrtype: dns.TypeOPT, Class: wire.MaxUDPSize}}
		x.opt.SetDo(opt.Do())
		x.limit = wire.UDPLimit(opt.UDPSize())
	}
	if from.stream {
		x.limit = dns.MaxMsgSize
	}
	switch {
	case opt != nil && opt.Version() != 0:
		x.reply.Rcode = dns.RcodeBadVers
	case query.Opcode != dns.OpcodeQuery:
		x.reply.Rcode = dns.RcodeNotImplemented
	case !sound || len(query.Question) != 1:
		x.reply.Rcode = dns.RcodeFormatError
	default:
		x.reply.Rcode = screen(query)
	}
	return x
}

// complete reports whether a message has all that its header promises, and a sound OPT
// record if any. The library takes a message that ends early for a shorter one.
func complete(request []byte, query *dns.Msg) bool {
	for i, have := range []int{len(query.Question), len(query.Answer), len(query.Ns), len(query.Extra)} {
		if int(binary.BigEndian.Uint16(request[4+2*i:])) != have {
			return false
		}
	}
	if _, end, err := dns.UnpackDomainName(request, wire.HeaderLength); len(query.Question) > 0 && (err != nil || end+4 > len(request)) {
		return false
	}
	opts := 0
	for _, rr := range query.Extra {
		if h := rr.Header(); h.Rrtype == dns.TypeOPT {
			if opts++; opts > 1 || h.Name != "." {
				return false
			}
		}
	}
	return true
}

func screen(query *dns.Msg) (rcode int) {
	switch q := query.Question[0]; {
	case query.IsTsig() != nil: // No key is known here.
		return dns.RcodeNotAuth
	case q.Qclass != dns.ClassINET && q.Qclass != dns.ClassANY:
		return dns.RcodeRefused
	case q.Qtype == dns.TypeANY || q.Qtype == dns.TypeAXFR || q.Qtype == dns.TypeIXFR:
	case zone.IsMeta(q.Qtype):
		return dns.RcodeNotImplemented
	}
	return dns.RcodeSuccess
}

// take copies the resolver's answer into the reply.
func (x *exchange) take(answer *wire.Reply) {
	x.reply.Rcode, x.reply.Authoritative, x.glue = answer.Rcode, answer.Authoritative, answer.Glue
	if answer.Stale && x.opt != nil {
		x.opt.Option = append(x.opt.Option, &dns.EDNS0_EDE{InfoCode: dns.ExtendedErrorCodeStaleAnswer})
	}
	x.reply.Answer, x.reply.Ns, x.reply.Extra = x.convert(answer.Answer), x.convert(answer.Authority), x.convert(answer.Additional)
}

func (x *exchange) convert(records []zone.Record) []dns.RR {
	rrs := make([]dns.RR, len(records))
	for i, record := range records {
		asked := record.Name == wire.Asked
		if asked {
			record.Name = zone.Root
		}
		if rrs[i] = toRR(record); asked {
			rrs[i].Header().Name = x.query.Question[0].Name
		}
	}
	return rrs
}

// fail makes the reply an error with no records.
func (x *exchange) fail(rcode int) {
	x.reply.Rcode, x.reply.Authoritative, x.glue = rcode, false, 0
	x.reply.Answer, x.reply.Ns, x.reply.Extra = nil, nil, nil
}

// finish packs and counts a reply. It is safe on any goroutine.
func (r *responder) finish(x *exchange) []byte {
	packed, err := x.pack()
	if err != nil {
		r.config.Logger.Debug("a reply could not be packed", "error", err)
		x.fail(dns.RcodeServerFailure)
		packed, _ = x.pack() // What is left came out of a message, so it fits in one.
	}
	r.counts.add(x.reply.Rcode)
	return packed
}
