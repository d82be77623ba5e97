package dnsfront

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"mime"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/dnsfront/internal/tcp"
)

const (
	httpsPath      = "/dns-query"
	dnsMessageType = "application/dns-message"
	// httpsHeaderBytes leaves GET room for any real query.
	httpsHeaderBytes = 16 << 10
	httpsStreams     = 100
	// forwardAllowance is added to the time for a reply, which may wait for upstreams.
	forwardAllowance = 5 * time.Second
)

// serveHTTPS serves DNS over HTTPS (RFC 8484).
func (s *Server) serveHTTPS(ctx context.Context) error {
	mux := http.NewServeMux()
	handle := func(w http.ResponseWriter, r *http.Request) { s.newResponder(ctx).serveHTTP(w, r) }
	mux.HandleFunc("GET "+httpsPath, handle)
	mux.HandleFunc("POST "+httpsPath, handle)
	server := &http.Server{
		Handler:        mux,
		TLSConfig:      s.config.TLS.Clone(),
		ReadTimeout:    s.config.IdleTimeout,
		WriteTimeout:   s.config.IdleTimeout + forwardAllowance,
		IdleTimeout:    s.config.IdleTimeout,
		MaxHeaderBytes: httpsHeaderBytes,
		HTTP2:          &http.HTTP2Config{MaxConcurrentStreams: httpsStreams},
		ErrorLog:       slog.NewLogLogger(s.config.Logger.Handler(), slog.LevelDebug),
	}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.ServeTLS(tcp.Limit(s.https, s.config.MaxConnections), "", ""); !errors.Is(err, http.ErrServerClosed) {
		_ = s.https.Close()
		return fmt.Errorf("DNS over HTTPS: %w", err)
	}
	return nil
}

func (r *responder) serveHTTP(w http.ResponseWriter, req *http.Request) {
	request, status, err := readMessage(w, req)
	if err != nil {
		http.Error(w, err.Error(), status)
		return
	}
	result := r.respond(request, nil, asker{address: tcp.ClientAddr(req.RemoteAddr), stream: true})
	reply := result.reply
	switch {
	case result.forward != nil:
		reply = result.forward()
	case result.transfer != nil: // A response holds one message.
		result.transfer.fail(dns.RcodeNotImplemented)
		reply = r.finish(result.transfer)
	case reply == nil:
		http.Error(w, errNotAQuery.Error(), http.StatusBadRequest)
		return
	}
	w.Header().Set("Content-Type", dnsMessageType)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	// Private, since what is forwarded depends on who asks.
	w.Header().Set("Cache-Control", fmt.Sprintf("private, max-age=%d", lifetime(reply)))
	_, _ = w.Write(reply) // The client has gone.
}

func readMessage(w http.ResponseWriter, req *http.Request) (message []byte, status int, err error) {
	if req.Method != http.MethodPost {
		message, err = base64.RawURLEncoding.DecodeString(strings.TrimRight(req.URL.Query().Get("dns"), "="))
		if err != nil || len(message) == 0 {
			return nil, http.StatusBadRequest, errors.New("the parameter dns must be a DNS message in base64url")
		}
		return message, http.StatusOK, nil
	}
	if kind, _, _ := mime.ParseMediaType(req.Header.Get("Content-Type")); kind != dnsMessageType {
		return nil, http.StatusUnsupportedMediaType, errors.New("the Content-Type must be " + dnsMessageType)
	}
	message, err = io.ReadAll(http.MaxBytesReader(w, req.Body, dns.MaxMsgSize))
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return nil, http.StatusRequestEntityTooLarge, fmt.Errorf("a DNS message has at most %d bytes", dns.MaxMsgSize)
	}
	return message, http.StatusBadRequest, err
}

// lifetime returns the seconds for which a reply may be cached: its least TTL (RFC 8484, section 5.1).
func lifetime(reply []byte) uint32 {
	var m dns.Msg
	if m.Unpack(reply) != nil {
		return 0
	}
	var ttls []uint32
	for _, rr := range slices.Concat(m.Answer, m.Ns) {
		ttls = append(ttls, rr.Header().Ttl)
	}
	for _, rr := range m.Ns {
		if soa, ok := rr.(*dns.SOA); ok {
			ttls = append(ttls, soa.Minttl)
		}
	}
	if len(ttls) == 0 {
		return 0
	}
	return slices.Min(ttls)
}
