package authority

import (
	"slices"
	"sync/atomic"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/dnsfront/internal/wire"
	"github.com/chubby/chubby/internal/zone"
)

// holding is the records of one name: fixed bodies, or the sets of a group.
type holding struct {
	bodies zone.Bodies
	sets   []*set
	// only, unless 0, hides every other type.
	only uint16
}

// alias returns the name's CNAME record, or "".
func (h holding) alias() zone.Body {
	if h.only != 0 {
		return ""
	}
	var alias zone.Body
	for rest := h.bodies; rest != ""; {
		if alias, rest = rest.Cut(); alias.Type() == dns.TypeCNAME {
			return alias
		}
	}
	alias = ""
	for _, s := range h.sets {
		switch s.rrtype {
		case dns.TypeA, dns.TypeAAAA:
			return ""
		case dns.TypeCNAME:
			// A name has one alias, and every bridge must choose the same.
			for _, m := range s.members {
				if alias == "" || m.body < alias {
					alias = m.body
				}
			}
		}
	}
	return alias
}

func (h holding) shows(have, want uint16) bool {
	return (have == want || want == dns.TypeANY) && have != dns.TypeCNAME && (h.only == 0 || have == h.only)
}

// collect appends the records of a type, or of ANY, other than an alias. It
// takes from room the least that they need in a message, and stops once that is
// overdrawn, so a huge directory costs no more than the answer that is sent.
func (h holding) collect(to []zone.Record, name zone.Name, rrtype uint16, room *int) []zone.Record {
	const pointerLength = 2
	for rest := h.bodies; rest != "" && *room >= 0; {
		var body zone.Body
		if body, rest = rest.Cut(); h.shows(body.Type(), rrtype) {
			to = append(to, zone.Record{Name: name, Body: body})
			*room -= pointerLength + leastLength(body)
		}
	}
	for _, s := range h.sets {
		if !h.shows(s.rrtype, rrtype) {
			continue
		}
		n := len(s.members)
		at := int(s.turn.Add(1) % uint32(n))
		for ; n > 0 && *room >= 0; n-- {
			body := s.members[at].body
			to = append(to, zone.Record{Name: name, Body: body})
			*room -= pointerLength + leastLength(body)
			if at++; at == len(s.members) {
				at = 0
			}
		}
	}
	return to
}

// leastLength returns a length that no compression takes a body below.
func leastLength(body zone.Body) int {
	if wire.Verbatim(body.Type()) {
		return len(body)
	}
	return len(body) - len(body.Data())
}

// indexAbove is the size up to which searching a set beats the memory of an index.
const indexAbove = 128

// set is the distinct records of one type that several instances give a name. It is never empty.
type set struct {
	rrtype uint16
	// turn rotates the answers.
	turn    atomic.Uint32
	members []member
	index   map[zone.Body]int
}

type member struct {
	body zone.Body
	// givers counts the instances with this record, such as several ports of one host.
	givers int
}

func (s *set) find(body zone.Body) int {
	if s.index == nil {
		return slices.IndexFunc(s.members, func(m member) bool { return m.body == body })
	}
	if at, ok := s.index[body]; ok {
		return at
	}
	return -1
}

func (s *set) add(body zone.Body) {
	if at := s.find(body); at >= 0 {
		s.members[at].givers++
		return
	}
	s.members = append(s.members, member{body, 1})
	if s.index != nil {
		s.index[body] = len(s.members) - 1
	} else if len(s.members) > indexAbove {
		s.index = make(map[zone.Body]int, len(s.members))
		for at, m := range s.members {
			s.index[m.body] = at
		}
	}
}

func (s *set) remove(body zone.Body) {
	at, last := s.find(body), len(s.members)-1
	if s.members[at].givers--; s.members[at].givers > 0 {
		return
	}
	if s.index != nil {
		s.index[s.members[last].body] = at
		delete(s.index, body)
	}
	s.members[at] = s.members[last]
	s.members = slices.Delete(s.members, last, last+1)
}

// group is a name that more than one file or directory contributes to.
type group struct {
	// files are those that have this very name, by path.
	files map[string]zone.Bodies
	// holders counts directories with this name, the instances that give it records, and its held children.
	holders int
	sets    []*set
}

// give adds a record to the group, or with a count of -1 takes back one that was added.
func (g *group) give(body zone.Body, count int) {
	at := slices.IndexFunc(g.sets, func(s *set) bool { return s.rrtype == body.Type() })
	if at < 0 {
		at, g.sets = len(g.sets), append(g.sets, &set{rrtype: body.Type()})
	}
	if count > 0 {
		g.sets[at].add(body)
	} else if g.sets[at].remove(body); len(g.sets[at].members) == 0 {
		g.sets = slices.Delete(g.sets, at, at+1)
	}
}

// giveAll is give for each of bodies but those of one type.
func (g *group) giveAll(bodies zone.Bodies, except uint16, count int) {
	for bodies != "" {
		var body zone.Body
		if body, bodies = bodies.Cut(); body.Type() != except {
			g.give(body, count)
		}
	}
}
