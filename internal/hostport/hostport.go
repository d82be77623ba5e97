// Package hostport reads the network addresses that users type.
package hostport

import (
	"net"
	"net/netip"
	"strconv"
	"strings"

	"github.com/chubby/chubby/api"
)

// Complete returns address as host:port, adding defaultPort where the port is left out.
func Complete(address string, defaultPort int) (string, error) {
	address = strings.TrimSpace(address)
	host, port, err := net.SplitHostPort(address)
	if err != nil {
		host, port = address, strconv.Itoa(defaultPort)
		if strings.HasPrefix(host, "[") && strings.HasSuffix(host, "]") {
			host = host[1 : len(host)-1]
		}
	}
	if !validHost(host) {
		return "", api.Errorf(api.ErrInvalid, "address %.100q is not HOST, HOST:PORT or [IPV6]:PORT", address)
	}
	if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
		return "", api.Errorf(api.ErrInvalid, "address %.100q: the port must be a number from 1 to 65535", address)
	}
	return net.JoinHostPort(host, port), nil
}

func validHost(host string) bool {
	if ip, err := netip.ParseAddr(host); err == nil {
		return ip.Zone() == "" || api.CheckCellName(ip.Zone()) == nil
	}
	return api.CheckCellName(host) == nil
}

// Split returns the addresses of a comma-separated list.
func Split(list string) []string {
	var addresses []string
	for address := range strings.SplitSeq(list, ",") {
		if address = strings.TrimSpace(address); address != "" {
			addresses = append(addresses, address)
		}
	}
	return addresses
}
