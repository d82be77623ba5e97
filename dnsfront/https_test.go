package dnsfront

import (
	"bytes"
	"crypto/tls"
	"encoding/base64"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/chubbytest"
)

func TestDNSOverHTTPS(t *testing.T) {
	t.Parallel()
	c := chubbytest.Start(t).Client(t)
	put(t, c, "web", "192.0.2.1")
	fill(t, c, "big", 200)
	// This lends its certificate, and a client that trusts it.
	lender := httptest.NewUnstartedServer(nil)
	lender.EnableHTTP2 = true
	lender.StartTLS()
	defer lender.Close()
	b := start(t, c, Config{
		HTTPSListen: "127.0.0.1:0", TLS: &tls.Config{Certificates: lender.TLS.Certificates},
		Upstreams: []netip.AddrPort{resolver(t, new(atomic.Int32))}, ForwardFor: loopback,
	})
	send := func(method, target, kind string, body []byte) (http.Header, int, []byte) {
		t.Helper()
		request, err := http.NewRequest(method, "https://"+b.HTTPSAddr()+target, bytes.NewReader(body))
		check(t, err)
		request.Header.Set("Content-Type", kind)
		response, err := lender.Client().Do(request)
		check(t, err)
		defer response.Body.Close()
		body, err = io.ReadAll(response.Body)
		check(t, err)
		if response.ProtoMajor != 2 {
			t.Errorf("the protocol is %s", response.Proto)
		}
		return response.Header, response.StatusCode, body
	}
	for asked, age := range map[string]string{"web A": "5", "unknown A": "5", "big SRV": "5", "www.elsewhere. A": "9", "chubby.internal. AXFR": "0"} {
		query := question(asked)
		query.Id = 0
		packed, err := query.Pack()
		check(t, err)
		want := summary(b.tcp(query))
		for _, method := range []string{http.MethodGet, http.MethodPost} {
			target, body := httpsPath, packed
			if method == http.MethodGet {
				target, body = httpsPath+"?dns="+base64.RawURLEncoding.EncodeToString(packed), nil
			}
			header, status, body := send(method, target, dnsMessageType, body)
			var reply dns.Msg
			check(t, reply.Unpack(body))
			if status != http.StatusOK || summary(&reply) != want || header.Get("Content-Type") != dnsMessageType || header.Get("Cache-Control") != "private, max-age="+age {
				t.Errorf("%s %s: %d %v %s", method, asked, status, header, summary(&reply))
			}
		}
	}
	for _, test := range []struct {
		method, target, kind string
		size, want           int
	}{
		{http.MethodGet, httpsPath, "", 0, http.StatusBadRequest},
		{http.MethodGet, httpsPath + "?dns=***", "", 0, http.StatusBadRequest},
		{http.MethodPost, httpsPath, dnsMessageType, 3, http.StatusBadRequest},
		{http.MethodPost, httpsPath, dnsMessageType, 65536, http.StatusRequestEntityTooLarge},
		{http.MethodPost, httpsPath, "text/plain", 30, http.StatusUnsupportedMediaType},
		{http.MethodPut, httpsPath, dnsMessageType, 30, http.StatusMethodNotAllowed},
		{http.MethodGet, "/", "", 0, http.StatusNotFound},
	} {
		if _, status, _ := send(test.method, test.target, test.kind, make([]byte, test.size)); status != test.want {
			t.Errorf("%+v: got %d", test, status)
		}
	}
}
