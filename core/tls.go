package core

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/chubby/chubby/internal/tlsfiles"
)

// TLSFiles names three PEM files: a Cert, its Key, and the CA that verifies the other end.
type TLSFiles = tlsfiles.Files

func (c *Config) checkTLS() error {
	peer := c.PeerTLS
	switch {
	case c.TLS.Cert == "" && c.TLS != TLSFiles{}:
		return errors.New("TLS for clients needs a certificate and its key")
	case peer == TLSFiles{}:
		return nil
	case peer.Cert == "" || peer.Key == "" || peer.CA == "":
		return errors.New("TLS between replicas needs a certificate, its key and a CA")
	}
	if _, err := tlsfiles.Open(peer, c.Logger); err != nil {
		return fmt.Errorf("TLS between replicas: %w", err)
	}
	if c.TLS.CA == "" {
		return nil
	}
	clients, err := authorities(c.TLS.CA)
	if err != nil {
		return err
	}
	peers, err := authorities(peer.CA)
	if err != nil {
		return err
	}
	for _, a := range clients {
		for _, b := range peers {
			if bytes.Equal(a.RawSubjectPublicKeyInfo, b.RawSubjectPublicKeyInfo) || a.CheckSignatureFrom(b) == nil {
				return fmt.Errorf("the replicas' CA %q also vouches for clients (%q), who could then join the cell; give it a CA of its own", peer.CA, c.TLS.CA)
			}
		}
	}
	return nil
}

func authorities(path string) ([]*x509.Certificate, error) {
	text, err := tlsfiles.ReadPEM(path)
	if err != nil {
		return nil, err
	}
	var all []*x509.Certificate
	for block, rest := pem.Decode([]byte(text)); block != nil; block, rest = pem.Decode(rest) {
		if certificate, err := x509.ParseCertificate(block.Bytes); err == nil {
			all = append(all, certificate)
		}
	}
	return all, nil
}

func (r *Replica) serverCredentials() credentials.TransportCredentials {
	if r.tls == nil {
		return insecure.NewCredentials()
	}
	return credentials.NewTLS(r.tls.Server("h2"))
}

// nameless is for calls to other replicas. It shows no certificate, since a server's may not be a client's.
func nameless(source *tlsfiles.Source) *tls.Config {
	config := source.Client()
	config.GetClientCertificate = nil
	return config
}
