package zonefile

import (
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/internal/zone"
)

// generic starts data that is given as bytes (RFC 3597).
const generic = `\#`

// leastFields lists the types whose last fields the library would leave empty without a word.
var leastFields = map[uint16]int{
	dns.TypeSOA: 7, dns.TypeHINFO: 2, dns.TypeCAA: 3, dns.TypeSSHFP: 3, dns.TypeRRSIG: 9,
	dns.TypeDS: 4, dns.TypeCDS: 4, dns.TypeDNSKEY: 4, dns.TypeCDNSKEY: 4,
	dns.TypeTLSA: 4, dns.TypeSMIMEA: 4, dns.TypeCERT: 4, dns.TypeZONEMD: 4,
}

// readData returns a record's body, with a TTL of 0. Faults without a place of their own are at first.
func readData(rrtype uint16, first token, data []token, origin zone.Name) (zone.Body, error) {
	_, known := dns.TypeToRR[rrtype]
	var packed string
	var err error
	switch {
	case len(data) > 0 && data[0].text == generic:
		packed, err = readBytes(data[1:])
	case !known || rrtype == dns.TypeNULL:
		err = errors.New(`can only be written as \# LENGTH HEX`)
	case len(data) == 0 && rrtype == dns.TypeAPL:
	case len(data) < max(1, leastFields[rrtype]):
		err = errIncomplete
	default:
		packed, err = readText(rrtype, data, origin)
	}
	if err == nil && len(packed) > zone.MaxDataLength {
		err = fmt.Errorf("is over the limit of %d bytes", zone.MaxDataLength)
	}
	body := zone.NewBody(rrtype, 0, packed)
	if err == nil && known && !sound(body) {
		err = errors.New("does not make a valid record of that type")
	}
	if at, ok := errors.AsType[lineError](err); ok {
		first.line = at.line
	}
	if err != nil {
		return "", first.errorf("the data of the %v record %v", dns.Type(rrtype), err)
	}
	return body, nil
}

var errIncomplete = errors.New("is incomplete")

func readBytes(data []token) (string, error) {
	if len(data) == 0 {
		return "", errIncomplete
	}
	var digits strings.Builder
	for _, t := range data[1:] {
		digits.WriteString(t.text)
	}
	packed, err := hex.DecodeString(digits.String())
	if length, bad := strconv.Atoi(data[0].text); err != nil || bad != nil || length != len(packed) {
		return "", errors.New(`needs a length after \#, and then that many bytes in hex`)
	}
	return string(packed), nil
}

// sound reports whether clients can read a record of a known type.
func sound(body zone.Body) bool {
	if body.Data() == "" {
		return body.Type() == dns.TypeAPL || body.Type() == dns.TypeNULL
	}
	rr, err := zone.Record{Name: zone.Root, Body: body}.RR()
	if err != nil {
		return false
	}
	if body.Type() == dns.TypeCAA || body.Type() == dns.TypeURI { // The library loses their backslashes.
		return true
	}
	// It takes data that ends early, or has pointers, and then packs something else.
	again, err := zone.FromRR(rr)
	return err == nil && again.Body == body
}

// padding keeps the library from meeting the end of its input, where it invents fields or panics.
var padding = strings.Repeat("\n", 32)

func readText(rrtype uint16, data []token, origin zone.Name) (string, error) {
	line := fmt.Appendf(nil, ". 0 IN TYPE%d", rrtype)
	ends := make([]int, len(data))
	for i, t := range data {
		line = append(append(line, ' '), t.text...)
		ends[i] = len(line)
	}
	var originText string
	if origin != "" {
		originText = origin.String()
	}
	parser := dns.NewZoneParser(strings.NewReader(string(line)+padding), originText, "")
	rr, ok := parser.Next()
	_, more := parser.Next()
	if err := parser.Err(); err != nil {
		return "", explain(err, data, ends, origin)
	}
	if !ok || more {
		return "", errors.New("is not valid")
	}
	record, err := zone.FromRR(rr)
	if err != nil {
		return "", fmt.Errorf("is not valid: %s", strings.TrimPrefix(err.Error(), "dns: "))
	}
	return record.Body.Data(), nil
}

// libraryFault matches the library's errors, which show their parts in no other way.
var libraryFault = regexp.MustCompile(`(?s)^dns: (.*?): "(.*)" at line: (\d+):(\d+)$`)

// explain finds the token that the library refused. ends has the column at which each ends.
func explain(err error, data []token, ends []int, origin zone.Name) error {
	match := libraryFault.FindStringSubmatch(err.Error())
	if match == nil {
		return fmt.Errorf("is not valid: %w", err)
	}
	if match[2] == `\n` || match[3] != "1" {
		return errIncomplete
	}
	column, _ := strconv.Atoi(match[4])
	at := 0
	for at < len(data)-1 && ends[at]+1 < column {
		at++
	}
	if strings.HasPrefix(match[1], "garbage") {
		return data[at].errorf("has too many fields, at %.80q", data[at].text)
	}
	if origin == "" && !dns.IsFqdn(data[at].text) {
		return data[at].errorf("is not valid at %.80q, or that %s", data[at].text, needsOrigin)
	}
	return data[at].errorf("is not valid at %.80q (%.100s)", data[at].text, match[1])
}
