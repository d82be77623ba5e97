// Package tlsfiles makes TLS configurations from PEM files, and reads the files
// again when they change, so that certificates are renewed without a restart.
package tlsfiles

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/chubby/chubby/internal/textfile"
)

const (
	// checkEvery is the least time between two looks at the files.
	checkEvery = 250 * time.Millisecond
	maxPEM     = 1 << 20
)

// Files names PEM files. Cert and Key go together.
type Files struct {
	Cert, Key string
	// CA verifies the other end. Without it a server asks for no client
	// certificate, and a client trusts the system's authorities.
	CA string
}

// Or returns the files, with those of other for any that are not named.
func (f Files) Or(other Files) Files {
	if f.Cert == "" && f.Key == "" {
		f.Cert, f.Key = other.Cert, other.Key
	}
	f.CA = cmp.Or(f.CA, other.CA)
	return f
}

// Source is the latest good contents of Files. It is safe for concurrent use.
type Source struct {
	files  Files
	logger *slog.Logger

	mu      sync.Mutex
	checked time.Time
	current material
	failure string // the last that was logged
}

type material struct {
	// pem is the text of Cert, Key and CA.
	pem          [3]string
	certificates []tls.Certificate
	authorities  *x509.CertPool
}

// Open reads the files. Later, a change that cannot be read is logged, and the last good files stay in use.
func Open(files Files, logger *slog.Logger) (*Source, error) {
	if (files.Cert == "") != (files.Key == "") {
		return nil, errors.New("a TLS certificate and its key must be given together")
	}
	s := &Source{files: files, logger: logger, checked: time.Now()}
	if _, err := s.reload(); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *Source) reload() (changed bool, err error) {
	var next material
	for i, path := range []string{s.files.Cert, s.files.Key, s.files.CA} {
		if path == "" {
			continue
		}
		if next.pem[i], err = ReadPEM(path); err != nil {
			return false, err
		}
	}
	if next.pem == s.current.pem {
		return false, nil
	}
	if s.files.Cert != "" {
		pair, err := tls.X509KeyPair([]byte(next.pem[0]), []byte(next.pem[1]))
		if err != nil {
			return false, fmt.Errorf("certificate %q with key %q: %w", s.files.Cert, s.files.Key, err)
		}
		next.certificates = []tls.Certificate{pair}
	}
	if s.files.CA != "" {
		if next.authorities = x509.NewCertPool(); !next.authorities.AppendCertsFromPEM([]byte(next.pem[2])) {
			return false, fmt.Errorf("CA file %q holds no certificate", s.files.CA)
		}
	}
	s.current = next
	return true, nil
}

// ReadPEM returns the text of a PEM file, however an editor has saved it.
func ReadPEM(path string) (string, error) {
	file, err := os.Open(path) //nolint:gosec // The operator names the file.
	if err != nil {
		return "", err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxPEM+1))
	if err != nil {
		return "", err
	}
	if len(data) > maxPEM {
		return "", fmt.Errorf("%q is over the limit of 1 MiB for a PEM file", path)
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return "", fmt.Errorf("%q is not PEM text: %w", path, err)
	}
	var clean []byte
	for line := range bytes.Lines([]byte(text)) {
		clean = append(append(clean, bytes.TrimSpace(line)...), '\n')
	}
	if !bytes.Contains(clean, []byte("-----BEGIN ")) {
		return "", fmt.Errorf("%q holds no PEM block", path)
	}
	return string(clean), nil
}

func (s *Source) latest() material {
	s.mu.Lock()
	defer s.mu.Unlock()
	if time.Since(s.checked) < checkEvery {
		return s.current
	}
	s.checked = time.Now()
	switch changed, err := s.reload(); {
	case err == nil:
		if s.failure = ""; changed {
			s.logger.Info("TLS files were read again", "certificate", s.files.Cert, "ca", s.files.CA)
		}
	case err.Error() != s.failure:
		s.failure = err.Error()
		s.logger.Error("TLS files have changed and cannot be used; the last good ones stay", "error", err)
	}
	return s.current
}

// Allows reports whether there is a certificate that may be used so: as a server's, or as a client's.
func (s *Source) Allows(use x509.ExtKeyUsage) bool {
	certificates := s.latest().certificates
	if len(certificates) == 0 {
		return false
	}
	uses := certificates[0].Leaf.ExtKeyUsage
	return len(uses) == 0 || slices.Contains(uses, use) || slices.Contains(uses, x509.ExtKeyUsageAny)
}

// Server returns the configuration of a listener that speaks the given ALPN
// protocols. A client may show no certificate, but one that it shows must be the CA's.
func (s *Source) Server(protocols ...string) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS12,
		NextProtos: slices.Clone(protocols),
		GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
			m := s.latest()
			config := &tls.Config{MinVersion: tls.VersionTLS12, NextProtos: protocols, Certificates: m.certificates}
			if m.authorities != nil {
				// A resumed session would skip the check against a CA that has since been replaced.
				config.ClientCAs, config.ClientAuth, config.SessionTicketsDisabled = m.authorities, tls.VerifyClientCertIfGiven, true
			}
			return config, nil
		},
	}
}

// Client returns the configuration for one connection that is dialled now.
func (s *Source) Client() *tls.Config {
	m := s.latest()
	config := &tls.Config{MinVersion: tls.VersionTLS12, RootCAs: m.authorities}
	if len(m.certificates) > 0 {
		// Shown even if the server names other authorities, so that a wrong
		// certificate is refused and not taken for no certificate.
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &m.certificates[0], nil }
	}
	return config
}
