package main

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/spf13/pflag"

	"github.com/chubby/chubby/chubbyd/internal/settings"
	"github.com/chubby/chubby/internal/certs"
	"github.com/chubby/chubby/internal/tlsfiles"
)

// systemRoots, as --cell-ca, trusts the authorities that this machine does.
const systemRoots = "system"

// fileFlags are --PREFIX-cert, --PREFIX-key and --PREFIX-ca.
type fileFlags struct{ cert, key, ca *string }

func defineFiles(flags *pflag.FlagSet, prefix, certificate, authority string) fileFlags {
	return fileFlags{
		cert: settings.Value(flags, prefix+"-cert", "", "the PEM `FILE` of "+certificate, parsePath),
		key:  settings.Value(flags, prefix+"-key", "", "the PEM `FILE` of that certificate's key", parsePath),
		ca:   settings.Value(flags, prefix+"-ca", "", "the PEM `FILE` of the CA "+authority, parseCA),
	}
}

func parseCA(text string) (string, error) {
	if text == systemRoots {
		return text, nil
	}
	return parsePath(text)
}

func (f fileFlags) files() tlsfiles.Files {
	return tlsfiles.Files{Cert: *f.cert, Key: *f.key, CA: *f.ca}
}

// security is the TLS of one process.
type security struct {
	// folder and folderPeers are what --certs has, which stands in for the flags that are not given.
	folder, folderPeers tlsfiles.Files
	// files and source are for every port that clients use. source is nil without TLS.
	files  tlsfiles.Files
	source *tlsfiles.Source
}

// loadTLS reads the files of the process's own ports.
func (p *process) loadTLS() (err error) {
	s := &p.security
	if *p.certs != "" {
		if s.folder, s.folderPeers, err = certs.In(*p.certs); err != nil {
			return fmt.Errorf("--certs: %w", err)
		}
	}
	if s.files = p.tls.files().Or(s.folder); s.files == (tlsfiles.Files{}) {
		if *p.healthTLS {
			return errors.New("--health-tls needs --certs or --tls-cert")
		}
		return nil
	}
	if s.source, err = tlsfiles.Open(s.files, p.logger); err != nil {
		return fmt.Errorf("TLS: %w", err)
	}
	p.watchCertificate("server", s.files)
	if !s.source.Allows(x509.ExtKeyUsageServerAuth) {
		return errors.New("TLS needs a server's certificate: give --tls-cert and --tls-key, or as --certs the folder of a replica or of the converters")
	}
	return nil
}

// serverTLS returns the configuration of a port with these ALPN protocols, or nil without TLS.
func (p *process) serverTLS(protocols ...string) *tls.Config {
	if p.security.source == nil {
		return nil
	}
	return p.security.source.Server(protocols...)
}

func (w wiring) serverTLS(protocols ...string) *tls.Config { return w.process.serverTLS(protocols...) }

// cellTLS returns how a converter dials its cell, or nil without TLS.
func (p *process) cellTLS(files tlsfiles.Files) (config func() *tls.Config, err error) {
	if files == (tlsfiles.Files{}) {
		return config, nil
	}
	if files.CA == systemRoots {
		files.CA = ""
	}
	source, err := tlsfiles.Open(files, p.logger)
	if err != nil {
		return nil, fmt.Errorf("TLS to the cell: %w", err)
	}
	if files.Cert != "" && !source.Allows(x509.ExtKeyUsageClientAuth) {
		return nil, fmt.Errorf("certificate %q cannot name a client of the cell; as --certs, give the converters' folder", files.Cert)
	}
	p.watchCertificate("client", files)
	return source.Client, nil
}

// checkExposure refuses to open outside loopback what lacks TLS.
func (p *process) checkExposure(secure bool, what, remedy string) error {
	if secure || p.host.IsLoopback() || *p.insecure {
		return nil
	}
	return fmt.Errorf("--host %s is outside loopback, where %s would be open to anyone, without TLS; give --certs or %s, or --insecure if the network is trusted", p.host, what, remedy)
}
