package authority

import (
	"bytes"
	"iter"
	"net/netip"
	"slices"
	"strconv"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/internal/zone"
)

const (
	reverse4 zone.Name = "\x07in-addr\x04arpa\x00"
	reverse6 zone.Name = "\x03ip6\x04arpa\x00"
)

func isReverse(name []byte) bool {
	return bytes.HasSuffix(name, []byte(reverse4)) || bytes.HasSuffix(name, []byte(reverse6))
}

// IsReverse reports whether a name, in lower case, is above or among those that addresses have.
func IsReverse(name zone.Name) bool {
	return name.Within(reverse4) || name.Within(reverse6) || reverse4.Within(name) || reverse6.Within(name)
}

// digits returns the numbers that spell an address's reverse name, the most
// significant first, and the bits in each.
func digits(address netip.Addr) (numbers []byte, width int) {
	if address.Is4() {
		return address.AsSlice(), 8
	}
	for _, b := range address.AsSlice() {
		numbers = append(numbers, b>>4, b&15)
	}
	return numbers, 4
}

func spell(numbers []byte, width int) zone.Name {
	name, base := reverse4, 10
	if width == 4 {
		name, base = reverse6, 16
	}
	for _, n := range numbers {
		name, _ = name.Child(strconv.FormatUint(uint64(n), base)) // The longest has 74 bytes.
	}
	return name
}

// reverseName returns the name for the PTR record of an A or AAAA record, if it is to have one.
func (c *Config) reverseName(body zone.Body) (zone.Name, bool) {
	if len(c.Reverse) == 0 || body.Type() == dns.TypeCNAME {
		return "", false
	}
	address, _ := netip.AddrFromSlice([]byte(body.Data()))
	if !slices.ContainsFunc(c.Reverse, func(network netip.Prefix) bool { return network.Contains(address) }) {
		return "", false
	}
	return spell(digits(address)), true
}

// reverseZones yields the top of each subtree of a network's reverse names, with
// the origin of its zone. A /12 is sixteen zones, since a label is eight bits.
// A /28 is sixteen single names that borrow the origin of the /24 around them.
func reverseZones(network netip.Prefix) iter.Seq2[zone.Name, zone.Name] {
	return func(yield func(top, origin zone.Name) bool) {
		numbers, width := digits(network.Masked().Addr())
		labels := max(1, (network.Bits()+width-1)/width)
		for range 1 << (labels*width - network.Bits()) {
			if !yield(spell(numbers[:labels], width), spell(numbers[:min(labels, len(numbers)-1)], width)) {
				return
			}
			numbers[labels-1]++
		}
	}
}
