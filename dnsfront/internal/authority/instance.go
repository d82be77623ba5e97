package authority

import (
	"encoding/binary"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/client/naming"
	"github.com/chubby/chubby/internal/zone"
)

// The times, in seconds, that the SOA record gives to secondaries.
const (
	soaRefresh = 30
	soaRetry   = 10
	soaExpire  = 7 * 24 * 60 * 60
)

// maxString is the length of the longest string within a TXT record.
const maxString = 255

// Change is a change to a file or directory, with its records ready packed.
// The zero Change does nothing.
type Change struct {
	name zone.Name
	path string
	// bodies start with the address or alias. They are empty if the file is not to be served.
	bodies zone.Bodies
	// holders is 1 for a new directory and -1 for one that is gone.
	holders int
}

// Prepare does the part of a change that needs no lock. An error says why the
// node is skipped; the Change must still be applied, to withdraw what it was.
func (s *Store) Prepare(c *client.Change) (Change, error) {
	if c.Path == api.NamesDir {
		return Change{}, nil
	}
	name, err := s.config.nameOf(c.Path)
	switch {
	case err != nil:
		return Change{}, err
	case c.Stat.Directory && c.Deleted:
		return Change{name: name, holders: -1}, nil
	case c.Stat.Directory && c.Created:
		return Change{name: name, holders: 1}, nil
	case c.Stat.Directory:
		return Change{}, nil
	}
	change := Change{name: name, path: c.Path}
	if c.Deleted {
		return change, nil
	}
	instance, err := naming.Parse(c.Contents)
	if err != nil || !instance.Published(c.Stat) {
		return change, err
	}
	bodies, err := s.config.pack(name, instance)
	if err != nil {
		return change, err
	}
	// One allocation, so that a query finds the records beside the key that it has just compared.
	both := string(name) + string(bodies)
	change.name, change.bodies = zone.Name(both[:len(name)]), zone.Bodies(both[len(name):])
	return change, nil
}

func (c *Config) nameOf(path string) (zone.Name, error) {
	text, err := naming.Name(path)
	if err != nil {
		return "", err
	}
	name := make([]byte, 0, len(text)+1+len(c.Domain))
	for label := range strings.SplitSeq(text, ".") {
		name = append(append(name, byte(len(label))), label...)
	}
	if name = append(name, c.Domain...); len(name) > zone.MaxNameLength {
		return "", fmt.Errorf("its name is too long for DNS under %v", c.Domain)
	}
	return zone.Name(name), nil
}

func (c *Config) pack(name zone.Name, instance naming.Instance) (zone.Bodies, error) {
	var first zone.Body
	target := name
	switch address, err := netip.ParseAddr(instance.Host); {
	case err != nil:
		if target, err = zone.ParseName(instance.Host); err != nil {
			return "", err
		}
		// The target of an SRV record must not be an alias (RFC 2782).
		target = target.Lower()
		first = zone.NewBody(dns.TypeCNAME, c.TTL, string(target))
	case address.Is4():
		first = zone.NewBody(dns.TypeA, c.TTL, string(address.AsSlice()))
	default:
		first = zone.NewBody(dns.TypeAAAA, c.TTL, string(address.AsSlice()))
	}
	var numbers []byte
	for _, n := range []uint16{instance.Priority, instance.Weight, instance.Port} {
		numbers = binary.BigEndian.AppendUint16(numbers, n)
	}
	bodies := []byte(first + zone.NewBody(dns.TypeSRV, c.TTL, string(numbers)+string(target)))
	for _, key := range slices.Sorted(maps.Keys(instance.Meta)) {
		var data []byte
		for piece := range slices.Chunk([]byte(key+"="+instance.Meta[key]), maxString) {
			data = append(append(data, byte(len(piece))), piece...)
		}
		bodies = append(bodies, zone.NewBody(dns.TypeTXT, c.TTL, string(data))...)
	}
	return zone.Bodies(bodies), nil
}

// apex returns the SOA and NS records of the zones that are made from names.
func (c *Config) apex(serial uint32) zone.Bodies {
	mailbox, ok := c.Domain.Child("hostmaster")
	if !ok {
		mailbox = zone.Root
	}
	soa := []byte(c.NameServers[0] + mailbox)
	for _, n := range []uint32{serial, soaRefresh, soaRetry, soaExpire, c.TTL} {
		soa = binary.BigEndian.AppendUint32(soa, n)
	}
	bodies := zone.NewBody(dns.TypeSOA, c.TTL, string(soa))
	for _, server := range c.NameServers {
		bodies += zone.NewBody(dns.TypeNS, c.TTL, string(server))
	}
	return zone.Bodies(bodies)
}
