package authority

import (
	"math"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/internal/zone"
)

// protocols are the labels that make _web._tcp.prod mean web.prod.
var protocols = [...]string{"_tcp", "_udp"}

// protocolLength is that of either, with its length byte.
const protocolLength = 5

// Names is the service names, and their reverse names. A change to one file
// costs the same however many there are, in its directory or in all.
type Names struct {
	config *Config
	// nodes has a key, in lower case, for each name that exists.
	nodes     map[zone.Name]node
	instances int
}

// node is one name. Nearly all are a lone file, which is kept small and within the
// map, since among many names each pointer that a query follows is a cache miss.
type node struct {
	path   string
	bodies zone.Bodies
	// group, unless nil, replaces the other fields.
	group *group
}

func (n node) holding() holding {
	if n.group != nil {
		return holding{sets: n.group.sets}
	}
	return holding{bodies: n.bodies}
}

// NewNames returns no names, to be filled for [Store.ReplaceNames].
func (s *Store) NewNames() *Names {
	return &Names{config: &s.config, nodes: map[zone.Name]node{}}
}

// Apply makes changes, in order.
func (n *Names) Apply(changes []Change) {
	for _, c := range changes {
		if c.holders != 0 {
			n.hold(c.name, c.holders)
			continue
		}
		n.withdraw(c.name, c.path)
		if c.bodies != "" {
			n.publish(c.name, c.path, c.bodies)
		}
	}
}

// groupAt returns the group of a name, and makes it if need be.
func (n *Names) groupAt(name zone.Name) *group {
	at := n.nodes[name]
	if at.group == nil {
		if at.group = new(group); at.bodies != "" {
			at.group.addFile(at.path, at.bodies)
		}
		n.nodes[name] = node{group: at.group}
	}
	return at.group
}

func (g *group) addFile(path string, bodies zone.Bodies) {
	if g.files == nil {
		g.files = map[string]zone.Bodies{}
	}
	g.files[path] = bodies
	g.giveAll(bodies, dns.TypeNone, 1)
}

// hold changes the number of a name's holders, and forgets a name that nothing keeps.
// A held name holds its parent: the bridge may not be allowed to read that
// directory, and resolvers take NXDOMAIN for it to deny all that is below (RFC 8020).
func (n *Names) hold(name zone.Name, count int) {
	g := n.groupAt(name)
	was := g.holders > 0
	if g.holders += count; g.holders <= 0 && len(g.files) == 0 {
		delete(n.nodes, name)
	}
	if parent := name.Parent(); was != (g.holders > 0) && parent != n.config.Domain && parent != zone.Root {
		n.hold(parent, count)
	}
}

func (n *Names) publish(name zone.Name, path string, bodies zone.Bodies) {
	if _, taken := n.nodes[name]; !taken {
		n.nodes[name] = node{path: path, bodies: bodies}
	} else {
		n.groupAt(name).addFile(path, bodies)
	}
	n.spread(name, bodies, 1)
}

func (n *Names) withdraw(name zone.Name, path string) {
	var bodies zone.Bodies
	switch at, ok := n.nodes[name]; {
	case !ok:
		return
	case at.group == nil && at.path == path:
		bodies = at.bodies
		delete(n.nodes, name)
	case at.group != nil && at.group.files[path] != "":
		bodies = at.group.files[path]
		delete(at.group.files, path)
		at.group.giveAll(bodies, dns.TypeNone, -1)
		n.hold(name, 0)
	default:
		return
	}
	n.spread(name, bodies, -1)
}

// spread gives an instance's records to its directory and its reverse name, or takes them back.
func (n *Names) spread(name zone.Name, bodies zone.Bodies, count int) {
	n.instances += count
	if directory := name.Parent(); directory != n.config.Domain {
		n.groupAt(directory).giveAll(bodies, dns.TypeCNAME, count)
		n.hold(directory, count)
	}
	address, _ := bodies.Cut()
	if reverse, ok := n.config.reverseName(address); ok {
		n.groupAt(reverse).give(zone.NewBody(dns.TypePTR, n.config.TTL, string(name)), count)
		n.hold(reverse, count)
	}
}

// find returns what a name other than a zone's origin holds, and whether it exists.
func (n *Names) find(name []byte) (holding, bool) {
	if at, ok := n.nodes[zone.Name(name)]; ok {
		return at.holding(), true
	}
	if isProtocol(name) {
		return holding{}, n.isDirectory(name[protocolLength:])
	}
	if rest := name[1+name[0]:]; name[0] > 1 && name[1] == '_' && isProtocol(rest) {
		var buf [zone.MaxNameLength]byte
		service := append(append(append(buf[:0], name[0]-1), name[2:1+name[0]]...), rest[protocolLength:]...)
		if at, ok := n.nodes[zone.Name(service)]; ok && n.isDirectory(rest[protocolLength:]) {
			h := at.holding()
			h.only = dns.TypeSRV
			return h, true
		}
	}
	return holding{}, false
}

func isProtocol(name []byte) bool {
	return len(name) > protocolLength && name[0] == protocolLength-1 &&
		(string(name[1:protocolLength]) == protocols[0] || string(name[1:protocolLength]) == protocols[1])
}

func (n *Names) isDirectory(name []byte) bool {
	if zone.Name(name) == n.config.Domain {
		return true
	}
	at := n.nodes[zone.Name(name)]
	return at.group != nil && at.group.holders > 0 && !isReverse(name)
}

// list returns the zone at origin as plain records. Such a zone cannot show an
// empty directory, nor anything else at a name that has an alias.
func (n *Names) list(origin zone.Name, apex zone.Bodies) []zone.Record {
	room := math.MaxInt
	records := holding{bodies: apex}.collect(nil, origin, dns.TypeANY, &room)
	for name, at := range n.nodes {
		if !name.Within(origin) {
			continue
		}
		h := at.holding()
		if alias := h.alias(); alias != "" {
			records = append(records, zone.Record{Name: name, Body: alias})
		} else {
			records = h.collect(records, name, dns.TypeANY, &room)
		}
		if origin == n.config.Domain {
			for _, spelling := range n.serviceSpellings(name) {
				records = h.collect(records, spelling, dns.TypeSRV, &room)
			}
		}
	}
	return records
}

// serviceSpellings returns _web._tcp.prod and its like for web.prod, where no file or directory has that name.
func (n *Names) serviceSpellings(name zone.Name) []zone.Name {
	var spellings []zone.Name
	for _, protocol := range protocols {
		if above, ok := name.Parent().Child(protocol); ok {
			if spelling, ok := above.Child("_" + name.Label()); ok && n.nodes[spelling] == (node{}) {
				spellings = append(spellings, spelling)
			}
		}
	}
	return spellings
}
