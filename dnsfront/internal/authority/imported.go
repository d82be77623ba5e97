package authority

import (
	"iter"
	"strings"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/internal/zone"
)

// Imported is a zone from a zone file. It never changes.
type Imported struct {
	origin zone.Name
	// negative is the SOA record, with the TTL that it has beside a denial (RFC 2308).
	negative zone.Body
	// nodes has a key, in lower case, for each name that exists, empty non-terminals
	// included. It is nil if the zone could not be loaded.
	nodes map[zone.Name]fixed
}

// fixed is one name of an imported zone.
type fixed struct {
	// packed is the name and then its bodies.
	packed string
	// cut is the length of the highest delegated name at or above this one, or 0.
	cut uint8
	// wildcard says that the name has the child "*", and redirects that it has a DNAME.
	wildcard, redirects bool
}

func (f fixed) name(length int) zone.Name  { return zone.Name(f.packed[:length]) }
func (f fixed) holding(length int) holding { return holding{bodies: zone.Bodies(f.packed[length:])} }

// Unloadable returns a zone for which every answer is SERVFAIL.
func Unloadable(origin zone.Name) *Imported { return &Imported{origin: origin} }

// Import prepares a zone for answering.
func Import(z *zone.Zone) *Imported {
	soa := z.Records[0].Body
	result := &Imported{origin: z.Origin, negative: zone.NewBody(dns.TypeSOA, min(soa.TTL(), soa.Minimum()), soa.Data())}
	size, names := 0, 0
	for name, records := range byName(z.Records) {
		size, names = size+len(name), names+1
		for _, r := range records {
			size += len(r.Body)
		}
	}
	// All of the zone is one string: nothing for the collector to trace, and each key beside its records.
	var all strings.Builder
	all.Grow(size)
	result.nodes = make(map[zone.Name]fixed, names)
	delegated := map[zone.Name]bool{}
	for name, records := range byName(z.Records) {
		start := all.Len()
		all.WriteString(string(name))
		var f fixed
		for _, r := range records {
			all.WriteString(string(r.Body))
			f.redirects = f.redirects || r.Body.Type() == dns.TypeDNAME
			if r.Body.Type() == dns.TypeNS && name != z.Origin {
				delegated[name] = true
			}
		}
		f.packed = all.String()[start:]
		result.nodes[f.name(len(name))] = f
	}
	result.link(delegated)
	return result
}

// byName yields each name, in lower case, with its records.
func byName(records []zone.Record) iter.Seq2[zone.Name, []zone.Record] {
	return func(yield func(zone.Name, []zone.Record) bool) {
		for rest := records; len(rest) > 0; {
			name, n := rest[0].Name.Lower(), 1
			for n < len(rest) && rest[n].Name.Lower() == name {
				n++
			}
			if !yield(name, rest[:n]) {
				return
			}
			rest = rest[n:]
		}
	}
}

// link adds the empty non-terminals, and notes at each name what a query would
// otherwise have to walk down from the origin to learn.
func (z *Imported) link(delegated map[zone.Name]bool) {
	for name := range z.nodes {
		for above := name.Parent(); len(above) > len(z.origin) && z.nodes[above].packed == ""; above = above.Parent() {
			z.nodes[above] = fixed{packed: string(above)}
		}
	}
	for name := range z.nodes {
		if name != z.origin && name.Label() == "*" {
			z.mark(name.Parent(), func(f *fixed) { f.wildcard = true })
		}
		for above := name; len(delegated) > 0 && above != z.origin; above = above.Parent() {
			if delegated[above] {
				z.mark(name, func(f *fixed) { f.cut = uint8(len(above)) })
			}
		}
	}
}

func (z *Imported) mark(name zone.Name, change func(*fixed)) {
	f := z.nodes[name]
	change(&f)
	z.nodes[name] = f
}

// match is what a zone has for a name.
type match struct {
	kind matchKind
	holding
	// owner is the name of the delegation or of the DNAME record.
	owner zone.Name
}

type matchKind uint8

const (
	absent matchKind = iota
	present
	delegation
	redirection
)

// find looks up a name within the zone (RFC 1034 section 4.3.2, RFC 4592, RFC 6672).
func (z *Imported) find(name []byte, rrtype uint16) match {
	encloser := name
	f, exact := z.nodes[zone.Name(name)]
	for found := exact; !found; {
		encloser = encloser[1+encloser[0]:]
		f, found = z.nodes[zone.Name(encloser)]
	}
	// The DS record of a delegation is the parent's (RFC 4035, section 3.1.4.1).
	if cut := int(f.cut); cut > 0 && (rrtype != dns.TypeDS || cut != len(name)) {
		f = z.nodes[zone.Name(name[len(name)-cut:])]
		return match{delegation, f.holding(cut), f.name(cut)}
	}
	switch {
	case exact:
		return match{kind: present, holding: f.holding(len(name))}
	case f.redirects:
		return match{redirection, f.holding(len(encloser)), f.name(len(encloser))}
	case f.wildcard:
		var buf [zone.MaxNameLength]byte
		star := append(append(buf[:0], 1, '*'), encloser...)
		return match{kind: present, holding: z.nodes[zone.Name(star)].holding(len(star))}
	}
	return match{kind: absent}
}

func (z *Imported) list() []zone.Record {
	records := make([]zone.Record, 0, len(z.nodes))
	add := func(name zone.Name, f fixed) {
		for rest := f.holding(len(name)).bodies; rest != ""; {
			var body zone.Body
			body, rest = rest.Cut()
			records = append(records, zone.Record{Name: name, Body: body})
		}
	}
	add(z.origin, z.nodes[z.origin])
	for name, f := range z.nodes {
		if name != z.origin {
			add(name, f)
		}
	}
	return records
}
