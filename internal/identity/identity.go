// Package identity says how a caller's credentials travel: in the metadata of
// a gRPC call, in an HTTP header and in a TLS handshake.
package identity

import (
	"context"
	"crypto/tls"
	"net/http"
	"strings"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"

	"github.com/chubby/chubby/api"
)

// The keys of gRPC metadata.
const (
	authorizationKey = "authorization"
	// forKey is "token T", "certificate NAME" or "nobody". It is binary since a name need not be ASCII.
	forKey = "chubby-for-bin"
)

// MaxTokenLength is far more than the tokens that Chubby makes.
const MaxTokenLength = 256

// Credentials are what a caller has shown. A token counts before a certificate.
type Credentials struct {
	Token string
	// Certificate is the common name of a client certificate that has been verified.
	Certificate string
}

// String keeps a token out of logs.
func (c Credentials) String() string {
	switch {
	case c.Token != "":
		return "a token"
	case c.Certificate != "":
		return "the certificate of " + c.Certificate
	}
	return "no credentials"
}

// Caller is who makes a call. The zero Caller has no credentials and acts for itself.
type Caller struct {
	Own Credentials
	// Acting says that the caller is a converter or a proxy, and that For is what its own caller has shown.
	Acting bool
	For    Credentials
}

// CheckToken refuses text that cannot be a token, without repeating it.
func CheckToken(token string) error {
	if len(token) > MaxTokenLength || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return api.Errorf(api.ErrUnauthenticated, "the token is malformed: it has at most %d ASCII characters and no space", MaxTokenLength)
	}
	return nil
}

// NotAProxy is the refusal of a principal that tries to act for another.
func NotAProxy(principal string) error {
	return api.Errorf(api.ErrPermission, "%q may not act for another caller: it is not in the ACL %q", principal, api.Proxies)
}

// Metadata returns what to send with a call. A certificate of one's own travels in the handshake.
func (c Caller) Metadata() metadata.MD {
	md := metadata.MD{}
	if c.Own.Token != "" {
		md.Set(authorizationKey, "Bearer "+c.Own.Token)
	}
	switch {
	case !c.Acting:
	case c.For.Token != "":
		md.Set(forKey, "token "+c.For.Token)
	case c.For.Certificate != "":
		md.Set(forKey, "certificate "+c.For.Certificate)
	default:
		md.Set(forKey, "nobody")
	}
	return md
}

// FromGRPC returns the caller of a call that a gRPC server has received.
func FromGRPC(ctx context.Context) (Caller, error) {
	var state *tls.ConnectionState
	if p, ok := peer.FromContext(ctx); ok {
		if info, ok := p.AuthInfo.(credentials.TLSInfo); ok {
			state = &info.State
		}
	}
	own, err := shown(metadata.ValueFromIncomingContext(ctx, authorizationKey), state)
	values := metadata.ValueFromIncomingContext(ctx, forKey)
	caller := Caller{Own: own, Acting: len(values) > 0}
	if err != nil || !caller.Acting {
		return caller, err
	}
	switch kind, value, _ := strings.Cut(values[0], " "); {
	case len(values) == 1 && kind == "token" && value != "":
		caller.For.Token = value
	case len(values) == 1 && kind == "certificate" && value != "":
		caller.For.Certificate = value
	case len(values) > 1 || values[0] != "nobody":
		return Caller{}, api.Errorf(api.ErrUnauthenticated, `%s must be given once, as "token T", "certificate NAME" or "nobody"`, forKey)
	}
	return caller, nil
}

// FromHTTP returns the credentials of an HTTP request.
func FromHTTP(r *http.Request) (Credentials, error) {
	return shown(r.Header.Values("Authorization"), r.TLS)
}

// FromTLS returns the credentials of a connection, whose state is nil without TLS.
func FromTLS(state *tls.ConnectionState) (Credentials, error) { return shown(nil, state) }

func shown(authorization []string, state *tls.ConnectionState) (Credentials, error) {
	if len(authorization) > 0 {
		scheme, token, _ := strings.Cut(authorization[0], " ")
		if token = strings.TrimSpace(token); len(authorization) > 1 || !strings.EqualFold(scheme, "Bearer") || token == "" {
			return Credentials{}, api.Errorf(api.ErrUnauthenticated, `Authorization must be given once, as "Bearer TOKEN"`)
		}
		return Credentials{Token: token}, CheckToken(token)
	}
	if state == nil || len(state.VerifiedChains) == 0 {
		return Credentials{}, nil
	}
	name := state.VerifiedChains[0][0].Subject.CommonName
	if err := api.CheckPrincipal(name); err != nil {
		return Credentials{}, api.Errorf(api.ErrUnauthenticated, "the client certificate's common name is no principal: %s", err.Error())
	}
	return Credentials{Certificate: name}, nil
}
