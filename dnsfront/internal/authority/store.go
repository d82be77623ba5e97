// Package authority holds the data that a DNS bridge is authoritative for, and
// answers questions from it by the rules of RFC 1034. It does no I/O.
package authority

import (
	"net/netip"
	"sync"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/internal/zone"
)

// Config describes the zones that are made from service names.
type Config struct {
	// Domain is in lower case.
	Domain      zone.Name
	TTL         uint32
	NameServers []zone.Name
	// Reverse is the networks that have PTR records.
	Reverse []netip.Prefix
}

// Condition says how far the data can be trusted.
type Condition uint8

const (
	// Loading means that even which zones there are is not known.
	Loading Condition = iota
	// Current means that changes are arriving.
	Current
	// Stale means that they are not, and the last known data is served.
	Stale
	// Expired means that the data is too old to serve.
	Expired
)

// source is one zone, of either kind.
type source struct {
	origin zone.Name
	// imported is nil for a zone that is made from service names.
	imported *Imported
}

// Store is all the zones. It is safe for concurrent use.
type Store struct {
	config Config

	// changing is held to change the names or to list them. Listing under mu would
	// stop every query as soon as a change waited for it.
	changing sync.Mutex

	mu        sync.RWMutex
	condition Condition
	names     *Names
	// apex is the SOA and NS records of each zone that is made from names.
	apex  zone.Bodies
	zones map[zone.Name]source
	// lengths counts the keys of zones by length, which spares most look-ups.
	lengths [zone.MaxNameLength + 1]int
}

// New returns a store that is [Loading].
func New(config Config) *Store {
	s := &Store{config: config, zones: map[zone.Name]source{}}
	s.ReplaceNames(s.NewNames(), 0)
	s.add(config.Domain, source{origin: config.Domain})
	for _, network := range config.Reverse {
		for top, origin := range reverseZones(network) {
			s.add(top, source{origin: origin})
		}
	}
	return s
}

func (s *Store) add(top zone.Name, z source) {
	if _, ok := s.zones[top]; !ok {
		s.lengths[len(top)]++
	}
	s.zones[top] = z
}

// SetCondition changes how the store answers.
func (s *Store) SetCondition(condition Condition) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.condition = condition
}

// Condition returns what was last set.
func (s *Store) Condition() Condition {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.condition
}

// PutZone adds or replaces an imported zone. It reports false, and does
// nothing, if a zone that is made from names has that origin.
func (s *Store) PutZone(z *Imported) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if old, ok := s.zones[z.origin]; ok && old.imported == nil {
		return false
	}
	s.add(z.origin, source{z.origin, z})
	return true
}

// RemoveZone removes an imported zone, if there is one.
func (s *Store) RemoveZone(origin zone.Name) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.zones[origin].imported != nil {
		delete(s.zones, origin)
		s.lengths[len(origin)]--
	}
}

// ReplaceNames puts names in the place of all that there were. The store owns them from then on.
func (s *Store) ReplaceNames(names *Names, serial uint32) {
	s.change(serial, func() { s.names = names })
}

// ChangeNames applies changes in one step.
func (s *Store) ChangeNames(changes []Change, serial uint32) {
	s.change(serial, func() { s.names.Apply(changes) })
}

func (s *Store) change(serial uint32, apply func()) {
	apex := s.config.apex(serial)
	s.changing.Lock()
	defer s.changing.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	apply()
	s.apex = apex
}

// Instances returns the number of published instances.
func (s *Store) Instances() int {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.names.instances
}

// NameOrigins returns the origins of the zones that are made from names.
func (s *Store) NameOrigins() []zone.Name {
	s.mu.RLock()
	defer s.mu.RUnlock()
	var origins []zone.Name
	for top, z := range s.zones {
		if z.imported == nil && top == z.origin {
			origins = append(origins, top)
		}
	}
	return origins
}

// closest returns the innermost zone that holds a name, which is in lower case.
func (s *Store) closest(name []byte) (source, bool) {
	for ; len(name) > 0; name = name[1+name[0]:] {
		if s.lengths[len(name)] > 0 {
			if z, ok := s.zones[zone.Name(name)]; ok {
				return z, true
			}
		}
	}
	return source{}, false
}

func (s *Store) serves(z source) bool {
	return (s.condition == Current || s.condition == Stale) && (z.imported == nil || z.imported.nodes != nil)
}

// Transfer returns every record of the zone with the given origin, its SOA
// first, or the response code that says why not.
func (s *Store) Transfer(origin zone.Name) (records []zone.Record, rcode int) {
	s.mu.RLock()
	z, ok := s.zones[origin]
	loading, serves := s.condition == Loading, s.serves(z)
	s.mu.RUnlock()
	switch {
	case !loading && (!ok || z.origin != origin):
		return nil, dns.RcodeNotAuth
	case !serves:
		return nil, dns.RcodeServerFailure
	case z.imported != nil:
		return z.imported.list(), dns.RcodeSuccess
	}
	s.changing.Lock()
	defer s.changing.Unlock()
	return s.names.list(origin, s.apex), dns.RcodeSuccess
}
