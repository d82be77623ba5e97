package certs

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/chubby/chubby/internal/tlsfiles"
)

const (
	authorityLife = 20 * 365 * 24 * time.Hour
	// clockSlack lets a machine whose clock is behind accept a new certificate.
	clockSlack = time.Hour
)

// pair is a certificate and its private key.
type pair struct {
	certificate *x509.Certificate
	key         crypto.Signer
}

func newKey() (crypto.Signer, error) { return ecdsa.GenerateKey(elliptic.P256(), rand.Reader) }

func newAuthority(name string) (pair, error) {
	key, err := newKey()
	if err != nil {
		return pair{}, err
	}
	template := &x509.Certificate{
		Subject:  pkix.Name{CommonName: name + " " + rand.Text()[:8]},
		KeyUsage: x509.KeyUsageCertSign,
		IsCA:     true, BasicConstraintsValid: true, MaxPathLenZero: true,
	}
	return pair{template, key}.sign(template, key, authorityLife)
}

// issue makes a new key and its certificate.
func (ca pair) issue(name string, hosts []string, life time.Duration, uses ...x509.ExtKeyUsage) (pair, error) {
	key, err := newKey()
	if err != nil {
		return pair{}, err
	}
	template := &x509.Certificate{Subject: pkix.Name{CommonName: name}, KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: uses, BasicConstraintsValid: true}
	for _, host := range slices.Compact(slices.Sorted(slices.Values(hosts))) {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	return ca.sign(template, key, life)
}

// sign gives a copy of template a new serial number and a life from now.
func (ca pair) sign(template *x509.Certificate, key crypto.Signer, life time.Duration) (pair, error) {
	fresh := *template
	fresh.SerialNumber, fresh.NotBefore, fresh.NotAfter = nil, time.Now().Add(-clockSlack), time.Now().Add(life)
	der, err := x509.CreateCertificate(rand.Reader, &fresh, ca.certificate, key.Public(), ca.key)
	if err != nil {
		return pair{}, err
	}
	certificate, err := x509.ParseCertificate(der)
	return pair{certificate, key}, err
}

func load(certFile, keyFile string) (pair, error) {
	certificate, err := tlsfiles.ReadPEM(certFile)
	if err != nil {
		return pair{}, err
	}
	key, err := tlsfiles.ReadPEM(keyFile)
	if err != nil {
		return pair{}, err
	}
	both, err := tls.X509KeyPair([]byte(certificate), []byte(key))
	if err != nil {
		return pair{}, fmt.Errorf("%q with %q: %w", certFile, keyFile, err)
	}
	signer, ok := both.PrivateKey.(crypto.Signer)
	if !ok {
		return pair{}, fmt.Errorf("the key in %q cannot sign", keyFile)
	}
	return pair{both.Leaf, signer}, nil
}

func (p pair) save(certFile, keyFile string) error { //nolint:revive // This pair need not be an authority.
	der, err := x509.MarshalPKCS8PrivateKey(p.key)
	if err != nil {
		return err
	}
	return errors.Join(writePEM(keyFile, "PRIVATE KEY", der, 0o600), p.saveCertificate(certFile))
}

func (p pair) saveCertificate(file string) error { //nolint:revive // This pair need not be an authority.
	return writePEM(file, "CERTIFICATE", p.certificate.Raw, 0o644)
}

// writePEM replaces the file in one step, since a server may be reading it.
func writePEM(file, kind string, der []byte, mode os.FileMode) error {
	if err := os.MkdirAll(filepath.Dir(file), 0o700); err != nil {
		return err
	}
	if err := os.WriteFile(file+".new", pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), mode); err != nil {
		return err
	}
	return os.Rename(file+".new", file)
}
