package identity_test

import (
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"google.golang.org/grpc/metadata"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/identity"
)

func TestWhatAnHTTPCallerHasShown(t *testing.T) {
	named := func(name string) []*x509.Certificate {
		return []*x509.Certificate{{Subject: pkix.Name{CommonName: name}}}
	}
	verified := func(name string) *tls.ConnectionState {
		return &tls.ConnectionState{VerifiedChains: [][]*x509.Certificate{named(name)}}
	}
	for name, c := range map[string]struct {
		header  []string
		state   *tls.ConnectionState
		want    identity.Credentials
		refused bool
	}{
		"nothing":                {},
		"a token":                {header: []string{"bearer  abc "}, want: identity.Credentials{Token: "abc"}},
		"a certificate":          {state: verified("al"), want: identity.Credentials{Certificate: "al"}},
		"both":                   {header: []string{"Bearer abc"}, state: verified("al"), want: identity.Credentials{Token: "abc"}},
		"an unverified one":      {state: &tls.ConnectionState{PeerCertificates: named("al")}},
		"one with no name":       {state: verified(""), refused: true},
		"an empty token":         {header: []string{"Bearer "}, refused: true},
		"an empty header":        {header: []string{""}, refused: true},
		"another scheme":         {header: []string{"Basic abc"}, refused: true},
		"two tokens":             {header: []string{"Bearer abc", "Bearer abc"}, refused: true},
		"a token that is a file": {header: []string{"Bearer " + strings.Repeat("abc", 100)}, refused: true},
	} {
		got, err := identity.FromHTTP(&http.Request{Header: http.Header{"Authorization": c.header}, TLS: c.state})
		if c.refused != errors.Is(err, api.ErrUnauthenticated) || !c.refused && got != c.want {
			t.Errorf("%s: %#v, %v", name, got, err)
		}
		if text := fmt.Sprint(got, err); strings.Contains(text, "abc") {
			t.Errorf("%s: %q shows the token", name, text)
		}
	}
}

// FuzzFromGRPC checks that whatever is accepted is what a caller would send for it.
func FuzzFromGRPC(f *testing.F) {
	for _, acting := range []string{"nobody", "token t", "certificate José", "token ", "nobody at all", ""} {
		f.Add("Bearer abc", acting)
	}
	f.Fuzz(func(t *testing.T, authorization, acting string) {
		caller, err := identity.FromGRPC(metadata.NewIncomingContext(t.Context(), metadata.Pairs("authorization", authorization, "chubby-for-bin", acting)))
		if err != nil {
			return
		}
		sent := caller.Metadata()
		again, err := identity.FromGRPC(metadata.NewIncomingContext(t.Context(), sent))
		if err != nil || again != caller || caller.Own.Token == "" || sent.Get("chubby-for-bin")[0] != acting {
			t.Fatalf("%q and %q gave %#v, then %#v, %v", authorization, acting, caller, again, err)
		}
	})
}
