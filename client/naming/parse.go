package naming

import (
	"net/netip"
	"strconv"
	"strings"
	"unicode"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/textfile"
)

const maxHostLength = 253

// Parse reads the contents of a name's file: host:port, [v6]:port, a bare host,
// or JSON with "host" and optionally "port", "priority", "weight", "meta" and
// "while_locked". Surrounding white space, a byte-order mark, UTF-16 and CRLF
// make no difference. Anything else fails with api.ErrInvalid and its cause.
func Parse(contents string) (Instance, error) {
	text, err := textfile.Decode([]byte(contents))
	if err != nil {
		return Instance{}, err
	}
	// No address has a brace, so whatever comes before one is a fault in JSON.
	if text = strings.TrimRightFunc(text, unicode.IsSpace); strings.Contains(text, "{") {
		return parseJSON(text)
	}
	return ParseAddress(text)
}

// ParseAddress reads host:port, [v6]:port or a bare host, as a user types it.
func ParseAddress(address string) (Instance, error) {
	address = strings.TrimSpace(address)
	switch {
	case address == "":
		return Instance{}, invalid("the address is empty; expected HOST, HOST:PORT or [IPV6]:PORT")
	case strings.ContainsFunc(address, unicode.IsSpace):
		return Instance{}, invalid("address %.100q has white space inside; an instance has one address", address)
	case strings.Contains(address, "://"):
		return Instance{}, invalid("address %.100q is a URL; expected HOST, HOST:PORT or [IPV6]:PORT", address)
	}
	var instance Instance
	host := address
	// With several colons and no brackets, the last group belongs to an IPv6 address.
	if i := strings.LastIndexByte(address, ':'); i >= 0 && (strings.Count(address, ":") == 1 || address[i-1] == ']') {
		port, err := strconv.ParseUint(address[i+1:], 10, 16)
		if err != nil || port == 0 {
			return Instance{}, invalid("address %.100q: the port must be a number from 1 to 65535", address)
		}
		host, instance.Port = address[:i], uint16(port)
	}
	var err error
	if instance.Host, err = parseHost(host); err != nil {
		return Instance{}, err
	}
	return instance, nil
}

// parseHost returns an IP address in its standard form, and a host name as it was written.
func parseHost(host string) (string, error) {
	literal := host
	if strings.HasPrefix(host, "[") && strings.HasSuffix(host, "]") && strings.Contains(host, ":") {
		literal = host[1 : len(host)-1]
	}
	ip, err := netip.ParseAddr(literal)
	switch {
	case err == nil && ip.Zone() != "":
		return "", invalid("host %.100q has a zone, which means nothing on another machine", host)
	case err == nil:
		return ip.Unmap().String(), nil
	case host == "":
		return "", invalid("the host is empty")
	case strings.ContainsAny(host, ":[]"):
		return "", invalid("host %.100q is neither a host name nor an IP address", host)
	}
	if fault := hostNameFault(strings.TrimSuffix(host, ".")); fault != "" {
		return "", invalid("host %.100q %s", host, fault)
	}
	return host, nil
}

func hostNameFault(name string) string {
	if len(name) > maxHostLength {
		return "is longer than the limit of 253 bytes"
	}
	var label string
	for label = range strings.SplitSeq(name, ".") {
		switch {
		case label == "":
			return "has an empty label"
		case len(label) > MaxLabelLength:
			return "has a label longer than the limit of 63 bytes"
		case strings.ContainsFunc(label, notInHostName):
			return "may have only ASCII letters, digits, '-', '_' and '.'"
		case label[0] == '-' || label[len(label)-1] == '-':
			return "has a label that starts or ends with '-'"
		}
	}
	if strings.Trim(label, "0123456789") == "" {
		return "ends in a number but is not a valid IPv4 address"
	}
	return ""
}

func notInHostName(r rune) bool {
	letter := 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z'
	digit := '0' <= r && r <= '9'
	return !letter && !digit && r != '-' && r != '_'
}

func invalid(format string, args ...any) error {
	return api.Errorf(api.ErrInvalid, format, args...)
}
