package wire

import (
	"encoding/binary"
	"slices"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/internal/zone"
)

// Asked is the name of a record that has the name in the question.
const Asked zone.Name = ""

// Reply is what to say, apart from how it is packed. It is made to be reused.
type Reply struct {
	Rcode         int
	Authoritative bool
	CanRecurse    bool
	// Stale adds the extended error "Stale Answer" (RFC 8914).
	Stale bool

	Answer, Authority, Additional []zone.Record
	// Glue is how many additional records, from the first, a referral is useless without.
	Glue int
}

// Reset empties the reply and keeps its memory.
func (r *Reply) Reset() {
	*r = Reply{Answer: r.Answer[:0], Authority: r.Authority[:0], Additional: r.Additional[:0]}
}

const (
	pointer = 0xC000
	// maxPointer is the first offset that a pointer cannot reach.
	maxPointer = 0x4000
	// staleOption is an extended error (15), two bytes long, with code 3.
	staleOption = "\x00\x0f\x00\x02\x00\x03"
)

// Packer packs replies. It is made to be reused.
type Packer struct {
	out   []byte
	query *Query
	// targets are the names at the ends of the records so far, which later
	// records mostly have as their own names, in the same order.
	targets []target
	next    int
}

type target struct {
	name zone.Name
	at   int
}

// Pack writes the reply to q over buf, in at most limit bytes, and leaves out
// optional records that do not fit. It does not compress names within data, so
// where that might save a reply from being cut, it returns nil.
func (p *Packer) Pack(buf []byte, q *Query, r *Reply, limit int) []byte {
	p.out, p.query, p.targets, p.next = buf[:0], q, p.targets[:0], 0
	p.out = append(p.out, q.packet...)
	options := ""
	if q.edns {
		if r.Stale {
			options = staleOption
		}
		limit -= optLength + len(options)
	}
	flags := flagResponse | q.flags&(flagRecurse|flagUnchecked) | uint16(r.Rcode)
	var authority, additional int
	answers := p.section(r.Answer, limit, false)
	if answers < len(r.Answer) {
		if slices.ContainsFunc(r.Answer[:answers+1], compressible) {
			return nil
		}
		flags |= flagTruncated
	} else {
		if authority = p.section(r.Authority, limit, false); authority < len(r.Authority) {
			return nil
		}
		if additional = p.section(r.Additional, limit, true); additional < r.Glue {
			return nil
		}
	}
	out := p.out
	if q.edns {
		var dnssec byte
		if q.dnssec {
			dnssec = 0x80
		}
		out = append(out, 0, 0, byte(dns.TypeOPT), MaxUDPSize>>8, MaxUDPSize&0xFF, 0, 0, dnssec, 0, 0, byte(len(options)))
		out = append(out, options...)
		additional++
	}
	if r.Authoritative {
		flags |= flagAuthoritative
	}
	if r.CanRecurse {
		flags |= flagCanRecurse
	}
	binary.BigEndian.PutUint16(out[2:], flags)
	binary.BigEndian.PutUint16(out[6:], uint16(answers))
	binary.BigEndian.PutUint16(out[8:], uint16(authority))
	binary.BigEndian.PutUint16(out[10:], uint16(additional))
	return out
}

// compressible reports whether a thorough packer might need less room for a record.
func compressible(record zone.Record) bool {
	return record.Name != Asked || !Verbatim(record.Body.Type())
}

// Verbatim reports whether a type's data is known to be sent just as it is stored.
func Verbatim(rrtype uint16) bool {
	return rrtype == dns.TypeA || rrtype == dns.TypeAAAA || rrtype == dns.TypeSRV || rrtype == dns.TypeTXT
}

// section appends as many records as fit, or as many whole sets, and returns how many records that is.
func (p *Packer) section(records []zone.Record, limit int, wholeSets bool) int {
	setStart, setOffset := 0, len(p.out)
	for i, record := range records {
		if !wholeSets || i > 0 && !sameSet(records[i-1], record) {
			setStart, setOffset = i, len(p.out)
		}
		at := p.find(record.Name)
		size := len(record.Name)
		if at > 0 {
			size = 2
		}
		if len(p.out)+size+len(record.Body) > limit {
			p.out = p.out[:setOffset]
			return setStart
		}
		if at > 0 {
			p.out = binary.BigEndian.AppendUint16(p.out, pointer|uint16(at))
		} else {
			p.out = append(p.out, record.Name...)
		}
		p.out = append(p.out, record.Body...)
		if name := record.Body.Target(); name != "" && len(p.out) < maxPointer {
			p.targets = append(p.targets, target{name, len(p.out) - len(name)})
		}
	}
	return len(records)
}

// sameSet reports whether two records have one name and type, and so must not be parted.
func sameSet(a, b zone.Record) bool { return a.Body.Type() == b.Body.Type() && a.Name == b.Name }

// find returns where the message already has a name, or 0.
func (p *Packer) find(name zone.Name) int {
	if name == Asked {
		return HeaderLength
	}
	for i := p.next; i < len(p.targets); i++ {
		if p.targets[i].name == name {
			p.next = i
			return p.targets[i].at
		}
	}
	asked, at := p.query.Name, 0
	for len(asked)-at > len(name) {
		at += 1 + int(asked[at])
	}
	if len(asked)-at != len(name) {
		return 0
	}
	for i := range len(name) {
		if zone.Fold(asked[at+i]) != name[i] {
			return 0
		}
	}
	return HeaderLength + at
}
