// Package wire reads common DNS queries and packs their replies without
// allocating. It declines whatever is unusual, which miekg/dns then handles.
package wire

import (
	"encoding/binary"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/internal/zone"
)

const (
	// HeaderLength is that of every message's header.
	HeaderLength = 12
	// MaxUDPSize is the largest reply over UDP: one that no network fragments.
	MaxUDPSize = 1232

	optLength = 11
)

// Bits of the header's flags.
const (
	flagResponse      = 1 << 15
	maskOpcode        = 15 << 11
	flagAuthoritative = 1 << 10
	flagTruncated     = 1 << 9
	flagRecurse       = 1 << 8
	flagCanRecurse    = 1 << 7
	flagUnchecked     = 1 << 4
)

// Query is an ordinary query. It refers to the packet that it was read from.
type Query struct {
	// Name is in wire format, in the case in which it was asked.
	Name []byte
	Type uint16

	packet  []byte // the header and the question
	flags   uint16
	edns    bool
	dnssec  bool
	udpSize uint16
}

// IsQuery reports whether a packet deserves any reply. Answering a response
// could start an endless exchange.
func IsQuery(packet []byte) bool {
	return len(packet) >= HeaderLength && binary.BigEndian.Uint16(packet[2:])&flagResponse == 0
}

// Parse reads a packet, and reports whether it is an ordinary query: one
// question for data of class IN or ANY, and at most an OPT record of version 0.
func (q *Query) Parse(packet []byte) bool {
	if len(packet) < HeaderLength {
		return false
	}
	q.flags = binary.BigEndian.Uint16(packet[2:])
	counts := binary.BigEndian.Uint64(packet[4:])
	if q.flags&(flagResponse|maskOpcode) != 0 || counts&^1 != 1<<48 {
		return false
	}
	end := HeaderLength
	for end < len(packet) && packet[end] != 0 {
		if packet[end] > zone.MaxLabelLength {
			return false
		}
		end += 1 + int(packet[end])
	}
	if end++; end-HeaderLength > zone.MaxNameLength || end+4 > len(packet) {
		return false
	}
	q.Name, q.packet = packet[HeaderLength:end], packet[:end+4]
	q.Type = binary.BigEndian.Uint16(packet[end:])
	class := binary.BigEndian.Uint16(packet[end+2:])
	if class != dns.ClassINET && class != dns.ClassANY || q.Type != dns.TypeANY && zone.IsMeta(q.Type) {
		return false
	}
	q.edns, q.dnssec, q.udpSize = counts&1 == 1, false, 0
	if q.edns {
		return q.parseOPT(packet[end+4:])
	}
	return len(packet) == end+4
}

func (q *Query) parseOPT(opt []byte) bool {
	if len(opt) < optLength || opt[0] != 0 || binary.BigEndian.Uint16(opt[1:]) != dns.TypeOPT ||
		opt[5] != 0 || opt[6] != 0 || int(binary.BigEndian.Uint16(opt[9:])) != len(opt)-optLength {
		return false
	}
	q.udpSize, q.dnssec = binary.BigEndian.Uint16(opt[3:]), opt[7]&0x80 != 0
	for options := opt[optLength:]; len(options) > 0; {
		if len(options) < 4 {
			return false
		}
		// These two are opaque. Others have a structure that may be malformed.
		code, end := binary.BigEndian.Uint16(options), 4+int(binary.BigEndian.Uint16(options[2:]))
		if code != dns.EDNS0COOKIE && code != dns.EDNS0PADDING || end > len(options) {
			return false
		}
		options = options[end:]
	}
	return true
}

// WantsRecursion reports whether the RD flag is set.
func (q *Query) WantsRecursion() bool { return q.flags&flagRecurse != 0 }

// UDPLimit returns the size of the largest reply over UDP.
func (q *Query) UDPLimit() int { return UDPLimit(q.udpSize) }

// UDPLimit returns the size of the largest reply to a client that offered the given size, or none.
func UDPLimit(offered uint16) int { return min(max(int(offered), dns.MinMsgSize), MaxUDPSize) }
