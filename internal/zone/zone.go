package zone

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/miekg/dns"
)

// Limits on one zone.
const (
	MaxRecords = 2_000_000
	// MaxBytes bounds the records together, in wire format.
	MaxBytes = 128 << 20
	// MaxDataLength leaves room in a message for a record's name, a question and EDNS.
	MaxDataLength = 64_000
	// MaxTTL is the greatest time to live (RFC 2181, section 8).
	MaxTTL = math.MaxInt32
)

// Zone is a valid zone. Its SOA record is first; records of one name are
// together, and within those the records of one type.
type Zone struct {
	// Origin is in lower case.
	Origin  Name
	Records []Record
}

// Serial returns the serial of the zone's SOA record.
func (z *Zone) Serial() uint32 { return z.Records[0].Body.Serial() }

// Fault is a rule that a record breaks.
type Fault struct {
	// Index is the record's place among those given to [New].
	Index  int
	Reason string
}

func (f *Fault) Error() string { return f.Reason }

// ErrNoSOA means that records do not say which zone they are.
var ErrNoSOA = errors.New("there is no SOA record, which every zone needs")

// entry is a record while its zone is checked.
type entry struct {
	Record
	key   Name
	index int
	// group is the index of the first record with this name, or -1 at the origin.
	group int
}

func (e *entry) fault(format string, args ...any) error {
	return &Fault{e.index, fmt.Sprintf("the %v record of %v ", dns.Type(e.Body.Type()), e.Name) + fmt.Sprintf(format, args...)}
}

// New returns the zone that records make up, with names in the order in which
// they first appear. It drops repeated records, and gives those of one name
// and type their lowest TTL (RFC 2181, section 5). The error is [ErrNoSOA] or a [*Fault].
func New(records []Record) (*Zone, error) {
	soa := slices.IndexFunc(records, func(r Record) bool { return r.Body.Type() == dns.TypeSOA })
	if soa < 0 {
		return nil, ErrNoSOA
	}
	z := &Zone{Origin: records[soa].Name.Lower(), Records: make([]Record, 0, len(records))}
	entries := make([]entry, len(records))
	groups := map[Name]int{z.Origin: -1}
	redirected := map[Name]bool{}
	for i, record := range records {
		key := record.Name.Lower()
		group, seen := groups[key]
		if !seen {
			group, groups[key] = i, i
		}
		entries[i] = entry{record, key, i, group}
		if record.Body.Type() == dns.TypeDNAME {
			redirected[key] = true
		}
	}
	for i := range entries {
		if err := entries[i].check(z.Origin, redirected); err != nil {
			return nil, err
		}
	}
	slices.SortFunc(entries, func(a, b entry) int {
		return cmp.Or(cmp.Compare(a.group, b.group), cmp.Compare(rank(a.Body), rank(b.Body)), cmp.Compare(a.index, b.index))
	})
	for len(entries) > 0 {
		n := run(entries, func(e *entry) int { return e.group })
		if err := z.addName(entries[:n]); err != nil {
			return nil, err
		}
		entries = entries[n:]
	}
	return z, nil
}

// rank orders types, with SOA and NS first.
func rank(b Body) int {
	switch b.Type() {
	case dns.TypeSOA:
		return -2
	case dns.TypeNS:
		return -1
	}
	return int(b.Type())
}

// run returns how many entries at the start share a key.
func run(entries []entry, key func(*entry) int) int {
	n := 1
	for n < len(entries) && key(&entries[n]) == key(&entries[0]) {
		n++
	}
	return n
}

// IsMeta reports whether a type belongs to questions and messages, never to zones (RFC 6895).
func IsMeta(rrtype uint16) bool {
	return rrtype == dns.TypeNone || rrtype == dns.TypeOPT || rrtype >= 128 && rrtype <= 255
}

// check applies the rules that concern one record.
func (e *entry) check(origin Name, redirected map[Name]bool) error {
	rrtype, class := e.Body.Type(), uint16At(string(e.Body), 2)
	switch {
	case !e.key.Within(origin):
		return e.fault("is outside the zone %v", origin)
	case class != dns.ClassINET:
		return e.fault("has class %v, and only IN is served", dns.Class(class))
	case IsMeta(rrtype):
		return e.fault("has a type that no zone can hold")
	case e.Body.TTL() > MaxTTL:
		return e.fault("has a TTL over %d", MaxTTL)
	case len(e.Body.Data()) > MaxDataLength:
		return e.fault("has more than %d bytes of data", MaxDataLength)
	case rrtype == dns.TypeSOA && e.key != origin:
		return e.fault("starts a second zone; import each zone from a file of its own")
	case (rrtype == dns.TypeNS || rrtype == dns.TypeDNAME) && e.key != origin && e.key.Label() == "*":
		return e.fault("is a wildcard, which has no defined meaning for that type (RFC 4592)")
	}
	for above := e.key.Parent(); len(redirected) > 0 && len(above) >= len(origin); above = above.Parent() {
		if redirected[above] {
			return e.fault("is hidden by the DNAME record of %v", above)
		}
		if above == Root {
			break
		}
	}
	return nil
}

// addName applies the rules that concern the records of one name.
func (z *Zone) addName(entries []entry) error {
	var alias, other *entry
	for len(entries) > 0 {
		n := run(entries, func(e *entry) int { return rank(e.Body) })
		switch first := &entries[0]; first.Body.Type() {
		case dns.TypeCNAME:
			alias = first
		case dns.TypeRRSIG, dns.TypeNSEC, dns.TypeKEY: // RFC 4035, section 2.5.
		default:
			other = first
		}
		if err := z.addSet(entries[:n]); err != nil {
			return err
		}
		entries = entries[n:]
	}
	if alias == nil || other == nil {
		return nil
	}
	if alias.index > other.index {
		alias, other = other, alias
	}
	return other.fault("cannot share its name with the %v record: a CNAME stands alone", dns.Type(alias.Body.Type()))
}

func (z *Zone) addSet(entries []entry) error {
	if len(entries) == 1 {
		z.Records = append(z.Records, entries[0].Record)
		return nil
	}
	rrtype := entries[0].Body.Type()
	ttl := slices.MinFunc(entries, func(a, b entry) int { return cmp.Compare(a.Body.TTL(), b.Body.TTL()) }).Body.TTL()
	seen := map[string]bool{}
	for _, e := range entries {
		data, target := e.Body.Data(), e.Body.Target()
		data = data[:len(data)-len(target)] + string(target.Lower())
		if seen[data] {
			continue
		}
		if len(seen) > 0 && (rrtype == dns.TypeSOA || rrtype == dns.TypeCNAME || rrtype == dns.TypeDNAME) {
			return e.fault("is its second, and a name may have only one")
		}
		seen[data] = true
		if e.Body.TTL() != ttl && rrtype != dns.TypeRRSIG { // A signature has the TTL of what it signs.
			e.Body = NewBody(rrtype, ttl, e.Body.Data())
		}
		z.Records = append(z.Records, e.Record)
	}
	return nil
}
