// Package zone holds DNS zones in wire format: their records, the rules that a
// zone must obey, and the files in which a cell keeps one.
package zone

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/api"
)

// Sizes that the DNS fixes.
const (
	MaxNameLength  = 255
	MaxLabelLength = 63
	// fixedLength is that of a record's type, class, TTL and data length.
	fixedLength = 10
)

// Name is a domain name in wire format, without compression.
type Name string

// Root is the name ".".
const Root Name = "\x00"

// ParseName reads a name as zone files write it. The final dot may be left out.
func ParseName(text string) (Name, error) {
	var buf [MaxNameLength]byte
	n, err := dns.PackDomainName(dns.Fqdn(text), buf[:], 0, nil, false)
	if err != nil || text == "" {
		return "", api.Errorf(api.ErrInvalid, "%.100q is not a domain name: it needs labels of 1 to 63 bytes, and at most 253 in all", text)
	}
	return Name(buf[:n]), nil
}

// String returns the name with its final dot, and with escapes for unprintable bytes.
func (n Name) String() string {
	text, _, err := dns.UnpackDomainName([]byte(n), 0)
	if err != nil {
		return fmt.Sprintf("%q", string(n))
	}
	return text
}

// Lower folds ASCII letters, as the DNS does. Length bytes are below 'A', so they stay.
func (n Name) Lower() Name {
	for i := range len(n) {
		if Fold(n[i]) != n[i] {
			return Name(AppendLower(nil, n))
		}
	}
	return n
}

// Fold returns an ASCII letter in lower case, and any other byte as it is.
func Fold(c byte) byte {
	if c-'A' <= 'Z'-'A' {
		return c + 'a' - 'A'
	}
	return c
}

// AppendLower appends a name in lower case.
func AppendLower[N Name | []byte](to []byte, name N) []byte {
	for i := range len(name) {
		to = append(to, Fold(name[i]))
	}
	return to
}

// Label returns the first label.
func (n Name) Label() string { return string(n[1 : 1+n[0]]) }

// Parent returns the name without its first label. The root's is empty.
func (n Name) Parent() Name { return n[1+n[0]:] }

// Child returns the name with a label in front, and whether the DNS allows that.
func (n Name) Child(label string) (Name, bool) {
	if label == "" || len(label) > MaxLabelLength || 1+len(label)+len(n) > MaxNameLength {
		return "", false
	}
	return Name(string(rune(len(label)))+label) + n, true
}

// Within reports whether n is ancestor or below it. Both must be in one case.
func (n Name) Within(ancestor Name) bool {
	for len(n) > len(ancestor) {
		n = n.Parent()
	}
	return n == ancestor
}

// cutName returns the name at the start of data, or "" if there is none.
func cutName(data string) Name {
	for i := 0; i < len(data) && i < MaxNameLength && data[i] <= MaxLabelLength; i += 1 + int(data[i]) {
		if data[i] == 0 {
			return Name(data[:i+1])
		}
	}
	return ""
}

// Body is all of a record after its name, in wire format without compression.
// It can be copied into a message as it is.
type Body string

// NewBody returns the body of a record of class IN, whose data must fit 16 bits.
func NewBody(rrtype uint16, ttl uint32, data string) Body {
	var fixed [fixedLength]byte
	binary.BigEndian.PutUint16(fixed[0:], rrtype)
	binary.BigEndian.PutUint16(fixed[2:], dns.ClassINET)
	binary.BigEndian.PutUint32(fixed[4:], ttl)
	binary.BigEndian.PutUint16(fixed[8:], uint16(len(data)))
	return Body(string(fixed[:]) + data)
}

func uint16At(s string, i int) uint16 { return uint16(s[i])<<8 | uint16(s[i+1]) }
func uint32At(s string, i int) uint32 { return uint32(uint16At(s, i))<<16 | uint32(uint16At(s, i+2)) }

// Type returns the record's type.
func (b Body) Type() uint16 { return uint16At(string(b), 0) }

// TTL returns the record's time to live.
func (b Body) TTL() uint32 { return uint32At(string(b), 4) }

// Data returns the record's RDATA.
func (b Body) Data() string { return string(b[fixedLength:]) }

// Serial returns the serial of an SOA record.
func (b Body) Serial() uint32 { return uint32At(string(b), len(b)-20) }

// Minimum returns the time for which an SOA record lets absence be cached.
func (b Body) Minimum() uint32 { return uint32At(string(b), len(b)-4) }

// Target returns the name that ends an NS, CNAME, DNAME, MX or SRV record, and
// "" for other types.
func (b Body) Target() Name {
	if at, ok := targetOffset(b.Type()); ok {
		return Name(b[fixedLength+at:])
	}
	return ""
}

func targetOffset(rrtype uint16) (int, bool) {
	switch rrtype {
	case dns.TypeNS, dns.TypeCNAME, dns.TypeDNAME:
		return 0, true
	case dns.TypeMX:
		return 2, true
	case dns.TypeSRV:
		return 6, true
	}
	return 0, false
}

// Bodies is bodies end to end.
type Bodies string

// Cut returns the first body and the rest.
func (s Bodies) Cut() (Body, Bodies) {
	end := fixedLength + int(uint16At(string(s), fixedLength-2))
	return Body(s[:end]), s[end:]
}

// Record is a resource record.
type Record struct {
	Name Name
	Body Body
}

// FromRR packs a record.
func FromRR(rr dns.RR) (Record, error) {
	buf := make([]byte, dns.Len(rr)+1)
	n, err := dns.PackRR(rr, buf, 0, nil, false)
	if err != nil {
		return Record{}, err
	}
	record, _, err := cutRecord(string(buf[:n]))
	return record, err
}

// RR unpacks the record.
func (r Record) RR() (dns.RR, error) {
	rr, _, err := dns.UnpackRR([]byte(string(r.Name)+string(r.Body)), 0)
	return rr, err
}

// cutRecord returns the record at the start of data. Every method of its body is safe to call.
func cutRecord(data string) (record Record, rest string, err error) {
	name := cutName(data)
	data = data[len(name):]
	if name == "" || len(data) < fixedLength || len(data) < fixedLength+int(uint16At(data, fixedLength-2)) {
		return Record{}, "", errors.New("a record has a bad name or length")
	}
	body, after := Bodies(data).Cut()
	if !wellFormed(body.Type(), body.Data()) {
		return Record{}, "", fmt.Errorf("the %v record of %v has incomplete data", dns.Type(body.Type()), name)
	}
	return Record{name, body}, string(after), nil
}

// wellFormed checks the types whose data a server looks into.
func wellFormed(rrtype uint16, data string) bool {
	if at, ok := targetOffset(rrtype); ok {
		return len(data) > at && len(cutName(data[at:])) == len(data)-at
	}
	if rrtype == dns.TypeSOA {
		primary := cutName(data)
		mailbox := cutName(strings.TrimPrefix(data, string(primary)))
		return primary != "" && mailbox != "" && len(data) == len(primary)+len(mailbox)+20
	}
	return true
}
