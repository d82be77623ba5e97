package restfront

import (
	"maps"
	"net"
	"net/http"
	"net/netip"
	"strings"

	"github.com/chubby/chubby/api"
)

// everyAnswer has the headers of all responses. Its values are shared, so replace one rather than change it.
var everyAnswer = http.Header{
	// A stored file is data, however it looks and whichever page includes it.
	"X-Content-Type-Options":       {"nosniff"},
	"Content-Security-Policy":      {"default-src 'none'; frame-ancestors 'none'; sandbox"},
	"Cross-Origin-Resource-Policy": {"same-origin"},
	// No cache between us and the caller is told of changes, so each must ask again.
	"Cache-Control": {"no-cache"},
}

// guard keeps web pages from using the server through their visitor's browser.
func (s *Server) guard(hosts []string, next http.Handler) http.Handler {
	known := map[string]bool{"localhost": true}
	for _, host := range hosts {
		known[hostName(host)] = true
	}
	crossOrigin := http.NewCrossOriginProtection()
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		maps.Copy(w.Header(), everyAnswer)

		// A page can point a name of its own at this address, and is then of the
		// same origin. It cannot do so with an IP address. Only HTTP/1.0 may leave
		// the header out, as some load balancers' checks do and no browser does.
		host := hostName(r.Host)
		if _, err := netip.ParseAddr(host); err != nil && !known[host] && r.Host != "" {
			s.fail(w, api.Errorf(api.ErrPermission, "this server is not known as %.100q; use its IP address, or list the name in --rest-hosts", host))
			return
		}
		if crossOrigin.Check(r) != nil {
			s.fail(w, api.Errorf(api.ErrPermission, "a web page of another origin may not send %.20s requests here", r.Method))
			return
		}
		next.ServeHTTP(w, r)
	})
}

// hostName returns a Host header's name in one spelling, without its port.
func hostName(header string) string {
	host, _, err := net.SplitHostPort(header)
	if err != nil {
		host = strings.TrimSuffix(strings.TrimPrefix(header, "["), "]")
	}
	return strings.ToLower(strings.TrimSuffix(host, "."))
}
