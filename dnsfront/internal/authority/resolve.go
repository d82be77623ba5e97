package authority

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/dnsfront/internal/wire"
	"github.com/chubby/chubby/internal/zone"
)

const (
	// maxChain is the most aliases that one answer follows.
	maxChain      = 16
	maxAdditional = 1024
)

// Resolver answers one question at a time, and reuses its memory for the next.
type Resolver struct {
	// Reply is the answer to the last question.
	Reply wire.Reply
	// Unfinished says that the rest of the answer is for other servers to give, as
	// that for the name Next: the one asked, or the end of a chain of aliases.
	Unfinished bool
	Next       zone.Name

	store  *Store
	asked  []byte
	rrtype uint16
	room   int
	// name is what is being looked up, in lower case, and owner is how records spell it.
	name  []byte
	owner zone.Name

	askedBuf, nameBuf [zone.MaxNameLength]byte
}

// NewResolver returns a resolver for one goroutine.
func (s *Store) NewResolver() *Resolver { return &Resolver{store: s} }

// Resolve answers a question, whose name is valid and in wire format. It leaves
// out records only if the rest already need more than limit bytes.
func (r *Resolver) Resolve(name []byte, rrtype uint16, limit int) {
	r.Reply.Reset()
	r.Unfinished, r.Next = false, wire.Asked
	r.asked = zone.AppendLower(r.askedBuf[:0], name)
	r.name, r.owner, r.rrtype, r.room = r.asked, wire.Asked, rrtype, limit

	r.store.mu.RLock()
	defer r.store.mu.RUnlock()
	for range maxChain + 1 {
		target := r.step(name)
		if target == "" {
			return
		}
		r.name, r.owner = zone.AppendLower(r.nameBuf[:0], target), target
		if r.loops() {
			return
		}
	}
}

// loops reports whether the chain has already left the name that it has now reached.
func (r *Resolver) loops() bool {
	return string(r.name) == string(r.asked) || slices.ContainsFunc(r.Reply.Answer, func(record zone.Record) bool {
		return record.Body.Type() == dns.TypeCNAME && record.Name.Lower() == zone.Name(r.name)
	})
}

// step looks up one name, and returns the next if that is an alias.
func (r *Resolver) step(asAsked []byte) zone.Name {
	s, reply := r.store, &r.Reply
	z, ok := r.zone()
	switch {
	case !ok && s.condition != Loading:
		if r.Unfinished, r.Next = true, r.owner; r.owner == wire.Asked {
			reply.Rcode = dns.RcodeRefused
		}
		return ""
	case !s.serves(z):
		reply.Reset()
		reply.Rcode = dns.RcodeServerFailure
		return ""
	}
	reply.Stale = s.condition == Stale
	m := s.find(z, r.name, r.rrtype)
	if m.kind == delegation {
		r.refer(m)
		return ""
	}
	reply.Authoritative = true
	switch m.kind {
	case redirection:
		return r.redirect(m, asAsked)
	case absent:
		reply.Rcode = dns.RcodeNameError
	default:
		if target, answered := r.answer(m.holding); answered {
			return target
		}
	}
	soa, _ := s.apex.Cut()
	if z.imported != nil {
		soa = z.imported.negative
	}
	reply.Authority = append(reply.Authority, zone.Record{Name: z.origin, Body: soa})
	return ""
}

// zone returns the zone that answers for the current name.
func (r *Resolver) zone() (source, bool) {
	z, ok := r.store.closest(r.name)
	if ok && r.rrtype == dns.TypeDS && len(z.origin) == len(r.name) {
		parent, ok := r.store.closest(r.name[1+r.name[0]:])
		if ok && parent.imported != nil && r.store.serves(parent) && int(parent.imported.nodes[z.origin].cut) == len(r.name) {
			return parent, true
		}
	}
	return z, ok
}

func (s *Store) find(z source, name []byte, rrtype uint16) match {
	if z.imported != nil {
		return z.imported.find(name, rrtype)
	}
	if len(name) == len(z.origin) {
		return match{kind: present, holding: holding{bodies: s.apex}}
	}
	if h, ok := s.names.find(name); ok {
		return match{kind: present, holding: h}
	}
	return match{kind: absent}
}

// answer adds what a name holds, if anything, and returns the alias to follow, if any.
func (r *Resolver) answer(h holding) (target zone.Name, answered bool) {
	reply, start := &r.Reply, len(r.Reply.Answer)
	alias := h.alias()
	wantsAlias := r.rrtype == dns.TypeCNAME || r.rrtype == dns.TypeANY
	if alias == "" || !wantsAlias {
		reply.Answer = h.collect(reply.Answer, r.owner, r.rrtype, &r.room)
	}
	if len(reply.Answer) > start {
		if r.rrtype == dns.TypeDNAME && start > 0 && r.gave(zone.Name(r.name), reply.Answer[start].Body) {
			reply.Answer = reply.Answer[:start]
		}
		r.addAddresses(reply.Answer[start:], func(zone.Name) bool { return true })
		return "", true
	}
	if alias == "" {
		return "", false
	}
	reply.Answer = append(reply.Answer, zone.Record{Name: r.owner, Body: alias})
	if wantsAlias {
		return "", true
	}
	return alias.Target(), true
}

// gave reports whether the chain has already been through a DNAME record.
func (r *Resolver) gave(owner zone.Name, dname zone.Body) bool {
	last := len(r.Reply.Answer) - 1 // Such a record is followed by its alias.
	return last > 0 && slices.Contains(r.Reply.Answer[:last], zone.Record{Name: owner, Body: dname})
}

// redirect adds a DNAME record and the alias that it implies (RFC 6672).
func (r *Resolver) redirect(m match, asAsked []byte) zone.Name {
	reply := &r.Reply
	dname, rest := m.bodies.Cut()
	for dname.Type() != dns.TypeDNAME {
		dname, rest = rest.Cut()
	}
	if !r.gave(m.owner, dname) {
		reply.Answer = append(reply.Answer, zone.Record{Name: m.owner, Body: dname})
	}
	name := r.owner
	if name == wire.Asked {
		name = zone.Name(asAsked)
	}
	target := name[:len(name)-len(m.owner)] + dname.Target()
	if len(target) > zone.MaxNameLength {
		reply.Rcode = dns.RcodeYXDomain
		return ""
	}
	reply.Answer = append(reply.Answer, zone.Record{Name: r.owner, Body: zone.NewBody(dns.TypeCNAME, dname.TTL(), string(target))})
	if r.rrtype == dns.TypeCNAME {
		return ""
	}
	return target
}

// refer adds a delegation, with the addresses that could not be found without it first (RFC 9471).
func (r *Resolver) refer(m match) {
	reply := &r.Reply
	r.Unfinished, r.Next = true, r.owner
	reply.Authority = m.collect(reply.Authority, m.owner, dns.TypeNS, &r.room)
	r.addAddresses(reply.Authority, func(server zone.Name) bool { return server.Lower().Within(m.owner) })
	reply.Glue = len(reply.Additional)
	r.addAddresses(reply.Authority, func(server zone.Name) bool { return !server.Lower().Within(m.owner) })
}

// addAddresses adds the addresses of the servers that NS, MX and SRV records name.
func (r *Resolver) addAddresses(records []zone.Record, wanted func(zone.Name) bool) {
	reply := &r.Reply
	for _, record := range records {
		target, rrtype := record.Body.Target(), record.Body.Type()
		if r.room < 0 || len(reply.Additional) >= maxAdditional {
			return
		}
		if target == "" || rrtype == dns.TypeDNAME || !wanted(target) ||
			slices.ContainsFunc(reply.Additional, func(given zone.Record) bool { return given.Name == target }) {
			continue
		}
		var buf [zone.MaxNameLength]byte
		name := zone.AppendLower(buf[:0], target)
		if r.rrtype == dns.TypeANY && string(name) == string(r.name) {
			continue // They are in the answer.
		}
		h := r.store.server(name, rrtype == dns.TypeNS)
		reply.Additional = h.collect(reply.Additional, target, dns.TypeA, &r.room)
		reply.Additional = h.collect(reply.Additional, target, dns.TypeAAAA, &r.room)
	}
}

// server returns what a server's name holds. With glue that may be below a delegation.
func (s *Store) server(name []byte, glue bool) holding {
	z, ok := s.closest(name)
	if !ok || !s.serves(z) {
		return holding{}
	}
	m := s.find(z, name, dns.TypeA)
	if m.kind == present {
		return m.holding
	}
	if m.kind == delegation && glue {
		if f, ok := z.imported.nodes[zone.Name(name)]; ok {
			return f.holding(len(name))
		}
	}
	return holding{}
}
