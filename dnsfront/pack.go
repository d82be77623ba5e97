package dnsfront

import (
	"encoding/hex"
	"slices"
	"sort"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/internal/zone"
)

// toRR converts a record for the library. Only types with names that a message may
// compress or point to are taken apart; the data of the rest passes through as it is.
func toRR(record zone.Record) dns.RR {
	body := record.Body
	if body.Target() != "" || body.Type() == dns.TypeSOA || body.Type() == dns.TypePTR {
		if rr, err := record.RR(); err == nil {
			return rr
		}
	}
	header := dns.RR_Header{Name: record.Name.String(), Rrtype: body.Type(), Class: dns.ClassINET, Ttl: body.TTL()}
	return &dns.RFC3597{Hdr: header, Rdata: hex.EncodeToString([]byte(body.Data()))}
}

// pack packs the reply within its limit. Optional additional records go first,
// in whole sets; if anything else must go, TC is set (RFC 2181 section 9, RFC 9471).
func (x *exchange) pack() ([]byte, error) {
	all := slices.Concat(x.reply.Answer, x.reply.Ns, x.reply.Extra)
	answerEnd := len(x.reply.Answer)
	authorityEnd := answerEnd + len(x.reply.Ns)
	required := authorityEnd + x.glue
	first := func(n int) *dns.Msg {
		m := *x.reply
		m.Answer, m.Ns = all[:min(n, answerEnd)], all[answerEnd:min(max(n, answerEnd), authorityEnd)]
		m.Extra, m.Truncated = slices.Clip(all[authorityEnd:max(n, authorityEnd)]), n < required
		if x.opt != nil {
			m.Extra = append(m.Extra, x.opt)
		}
		return &m
	}
	packed, err := first(len(all)).Pack()
	if err != nil || len(packed) <= x.limit {
		return packed, err
	}
	n := sort.Search(len(all), func(n int) bool {
		packed, err := first(n + 1).Pack()
		return err != nil || len(packed) > x.limit
	})
	for n > required && sameSet(all[n-1].Header(), all[n].Header()) {
		n--
	}
	return first(n).Pack()
}

func sameSet(a, b *dns.RR_Header) bool { return a.Rrtype == b.Rrtype && a.Name == b.Name }
