package zonefile

import (
	"cmp"
	"strconv"
	"strings"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/internal/zone"
)

const needsOrigin = "is relative, and the zone's name is not known: give --origin, or put $ORIGIN before it"

// header is what stands between a record's name and its data.
type header struct {
	ttl    uint32
	hasTTL bool
	rrtype uint16
}

func (r *reader) readRecord(e entry, s *scope) (err error) {
	first, rest := e.tokens[0], e.tokens
	if !e.indented {
		if s.owner, err = absolute(first, s.origin); err != nil {
			return err
		}
		rest = rest[1:]
	} else if s.owner == "" {
		return first.errorf("a line that starts with a space takes the name of the record before it, and there is none")
	}
	h, data, err := readHeader(e, rest)
	if err != nil {
		return err
	}
	if h.rrtype == dns.TypeSOA {
		if r.Origin != "" && s.owner.Lower() != r.Origin.Lower() {
			return first.errorf("the SOA record is that of %v, not of %v", s.owner, r.Origin)
		}
		s.origin = cmp.Or(s.origin, s.owner)
	}
	body, err := readData(h.rrtype, first, data, s.origin)
	if err != nil {
		return err
	}
	switch {
	case h.hasTTL && !r.fixedTTL:
		r.ttl, r.hasTTL = h.ttl, true
	case h.hasTTL || r.hasTTL:
	case h.rrtype == dns.TypeSOA: // As in files from before RFC 2308.
		r.ttl, r.hasTTL, r.fixedTTL = body.Minimum(), true, true
	default:
		return first.errorf("the record has no TTL: put $TTL, or the SOA record, before it")
	}
	if !h.hasTTL {
		h.ttl = r.ttl
	}
	return r.add(zone.Record{Name: s.owner, Body: zone.NewBody(h.rrtype, h.ttl, body.Data())}, first, s)
}

// readHeader reads a TTL and a class, each optional and in either order, and then a type.
func readHeader(e entry, rest []token) (h header, data []token, err error) {
	hasClass := false
	for i, t := range rest {
		word := strings.ToUpper(t.text)
		rrtype, isType := parseType(word)
		_, isClass := dns.StringToClass[word]
		switch {
		case isType && zone.IsMeta(rrtype):
			return h, nil, t.errorf("no zone can hold a record of type %s", word)
		case isType:
			h.rrtype = rrtype
			return h, rest[i+1:], nil
		case (word == "IN" || word == "CLASS1") && !hasClass:
			hasClass = true
		case isClass && !hasClass:
			return h, nil, t.errorf("the record has class %s, and only IN is served", word)
		case isDigit(word[0]) && !h.hasTTL:
			if h.ttl, err = parseTTL(t); err != nil {
				return h, nil, err
			}
			h.hasTTL = true
		case i == 0 && e.indented:
			return h, nil, t.errorf("%.80q is not a record type; if it is the record's name, take away the space before it", t.text)
		default:
			return h, nil, t.errorf(`%.80q is not a known record type; any type can be written as TYPEnnn \# LENGTH HEX`, t.text)
		}
	}
	return h, nil, e.tokens[0].errorf("%.80q is not a record: that needs a name, a type and data", e.tokens[0].text)
}

func parseType(word string) (uint16, bool) {
	if number, ok := strings.CutPrefix(word, "TYPE"); ok {
		rrtype, err := strconv.ParseUint(number, 10, 16)
		return uint16(rrtype), err == nil
	}
	rrtype, ok := dns.StringToType[word]
	return rrtype, ok
}

var ttlUnits = map[byte]uint64{'s': 1, 'm': 60, 'h': 3600, 'd': 24 * 3600, 'w': 7 * 24 * 3600}

// parseTTL reads seconds, or numbers with units such as 1h30m.
func parseTTL(t token) (uint32, error) {
	var total, number uint64
	for i, c := range []byte(t.text) {
		unit := ttlUnits[zone.Fold(c)]
		switch {
		case isDigit(c):
			number = number*10 + uint64(c-'0')
		case unit > 0 && i > 0 && isDigit(t.text[i-1]):
			total, number = total+number*unit, 0
		default:
			return 0, t.errorf("%.80q is not a TTL, such as 300 or 1h30m", t.text)
		}
		if total+number > zone.MaxTTL {
			return 0, t.errorf("the TTL %.80q is over the limit of %d seconds", t.text, zone.MaxTTL)
		}
	}
	return uint32(total + number), nil
}

// absolute reads a name, which without a final dot is relative to origin.
func absolute(t token, origin zone.Name) (zone.Name, error) {
	relative := !dns.IsFqdn(t.text)
	switch {
	case relative && origin == "":
		return "", t.errorf("%.80q %s", t.text, needsOrigin)
	case t.text == "@":
		return origin, nil
	case t.text[0] == '"':
		return "", t.errorf("%.80q is not a name: names have no quotes", t.text)
	case t.text[0] == '#' || strings.HasPrefix(t.text, "//"):
		// A record that its author has turned off must not be served under an odd name.
		return "", t.errorf(`%.80q is not a name; a comment starts with ";"`, t.text)
	}
	name, err := zone.ParseName(t.text)
	if err != nil {
		return "", lineError{t.line, err}
	}
	if relative {
		name = name[:len(name)-1] + origin
	}
	if len(name) > zone.MaxNameLength {
		return "", t.errorf("%.80q is too long for a name within %v", t.text, origin)
	}
	return name, nil
}
