package dnsfront

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/dnsfront/internal/wire"
	"github.com/chubby/chubby/internal/zone"
)

// beginForward has an upstream finish an answer from the name next. A stub
// resolver follows neither an alias that leads outside nor a delegation.
func (r *responder) beginForward(x *exchange, next zone.Name) outcome {
	if !r.forwards.take() {
		r.metrics.forwardFailures.Add(1)
		x.fail(dns.RcodeServerFailure)
		return outcome{reply: r.finish(x)}
	}
	r.metrics.forwards.Add(1)
	return outcome{forward: func() []byte {
		defer r.forwards.release()
		answer, err := r.upstreams.Ask(r.ctx, x.upstreamQuery(next))
		if err != nil {
			r.metrics.forwardFailures.Add(1)
			r.config.Logger.Debug("no upstream answered", "error", err)
			x.fail(dns.RcodeServerFailure)
			return r.finish(x)
		}
		x.reply.Rcode, x.reply.Authoritative, x.glue = answer.Rcode, false, 0
		x.reply.Answer, x.reply.Ns = append(x.reply.Answer, answer.Answer...), answer.Ns
		x.reply.Extra = slices.DeleteFunc(answer.Extra, func(rr dns.RR) bool { return zone.IsMeta(rr.Header().Rrtype) })
		return r.finish(x)
	}}
}

// upstreamQuery passes on none of the client's options, which may identify it.
func (x *exchange) upstreamQuery(name zone.Name) *dns.Msg {
	question := x.query.Question[0]
	if question.Qclass = dns.ClassINET; name != wire.Asked {
		question.Name = name.String()
	}
	query := &dns.Msg{Question: []dns.Question{question}}
	query.RecursionDesired, query.CheckingDisabled = true, x.query.CheckingDisabled
	return query.SetEdns0(wire.MaxUDPSize, x.opt != nil && x.opt.Do())
}
