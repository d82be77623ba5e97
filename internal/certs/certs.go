// Package certs makes and renews the certificates of a cell, in a directory
// with one folder for each replica, for the converters and for each user.
package certs

import (
	"cmp"
	"crypto/x509"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/tlsfiles"
)

// DefaultLife is how long a certificate is valid unless its maker says otherwise.
const DefaultLife = 2 * 365 * 24 * time.Hour

// The files of a folder. Those for the port between replicas start with peerPrefix.
const (
	caFile     = "ca.pem"
	caKeyFile  = "ca-key.pem"
	certFile   = "cert.pem"
	keyFile    = "key.pem"
	peerPrefix = "peer-"
	// authorityDir holds the keys of both CAs, which no server needs.
	authorityDir = "authority"
)

var loopback = []string{"localhost", "127.0.0.1", "::1"}

// In returns the files that a folder has: for clients, and for the port between replicas.
func In(folder string) (clients, peers tlsfiles.Files, err error) {
	found := func(name string) string {
		path := filepath.Join(folder, name)
		if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
			return ""
		}
		return path
	}
	clients = tlsfiles.Files{Cert: found(certFile), Key: found(keyFile), CA: found(caFile)}
	peers = tlsfiles.Files{Cert: found(peerPrefix + certFile), Key: found(peerPrefix + keyFile), CA: found(peerPrefix + caFile)}
	if clients.CA == "" {
		err = api.Errorf(api.ErrInvalid, "%q has no %s; give one of the folders that chubbyctl certs has made, such as DIR/admin or DIR/r1", folder, caFile)
	}
	return clients, peers, err
}

// Cell is what a new cell needs certificates for.
type Cell struct {
	// Replicas gives the host of each replica by name.
	Replicas map[string]string
	// Aliases are more names for every replica, such as a DNS name that lists them.
	Aliases []string
	// Converters are the hosts that converters are reached at, beside those of the replicas.
	Converters []string
	Life       time.Duration
}

// New makes two CAs, and a folder for each replica, for converters and for admin. dir must be new, or hold only empty folders.
func New(dir string, cell Cell) error {
	if entries, _ := os.ReadDir(dir); slices.ContainsFunc(entries, func(entry fs.DirEntry) bool {
		inside, err := os.ReadDir(filepath.Join(dir, entry.Name())) // An empty folder may be a volume's mount point.
		return err != nil || len(inside) > 0
	}) {
		return api.Errorf(api.ErrExists, "%q is not empty, and its keys are never replaced; give a new directory", dir)
	}
	folders := map[string]bool{authorityDir: true, api.Admin: true, api.Converter: true}
	for name := range cell.Replicas {
		if err := api.CheckCellName(name); err != nil || folders[strings.ToLower(name)] {
			return api.Errorf(api.ErrInvalid, "%.100q cannot be a replica's name and its folder's", name)
		}
		folders[strings.ToLower(name)] = true
	}
	clients, err := newAuthority("Chubby clients")
	if err != nil {
		return err
	}
	peers, err := newAuthority("Chubby replicas")
	if err != nil {
		return err
	}
	authority := filepath.Join(dir, authorityDir)
	if err := cmp.Or(
		clients.save(filepath.Join(authority, caFile), filepath.Join(authority, caKeyFile)),
		peers.save(filepath.Join(authority, peerPrefix+caFile), filepath.Join(authority, peerPrefix+caKeyFile)),
	); err != nil {
		return err
	}
	const server, client = x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth
	for name, host := range cell.Replicas {
		hosts := slices.Concat([]string{host}, cell.Aliases, loopback)
		if err := cmp.Or(clients.fill(dir, name, "", hosts, cell.Life, server), peers.fill(dir, name, peerPrefix, hosts, cell.Life, server, client)); err != nil {
			return err
		}
	}
	hosts := slices.Concat(slices.Collect(maps.Values(cell.Replicas)), cell.Converters, loopback)
	return cmp.Or(clients.fill(dir, api.Converter, "", hosts, cell.Life, server, client), clients.fill(dir, api.Admin, "", nil, cell.Life, client))
}

// fill puts a new certificate, its key and the CA's certificate in the folder of that name.
func (ca pair) fill(dir, name, prefix string, hosts []string, life time.Duration, uses ...x509.ExtKeyUsage) error {
	issued, err := ca.issue(name, hosts, life, uses...)
	if err != nil {
		return err
	}
	at := func(file string) string { return filepath.Join(dir, name, prefix+file) }
	return errors.Join(issued.save(at(certFile), at(keyFile)), ca.saveCertificate(at(caFile)))
}

func loadAuthority(dir, prefix string) (pair, error) {
	ca, err := load(filepath.Join(dir, authorityDir, prefix+caFile), filepath.Join(dir, authorityDir, prefix+caKeyFile))
	if errors.Is(err, fs.ErrNotExist) {
		err = api.Errorf(api.ErrNotFound, "%q is not a directory that chubbyctl certs has made: %w", dir, err)
	}
	return ca, err
}

// AddUser makes the folder of a principal, with a client certificate.
func AddUser(dir, name string, life time.Duration) error {
	if err := cmp.Or(api.CheckPrincipal(name), api.CheckComponent(name)); err != nil {
		return err
	}
	if name == api.Anonymous || name == api.Everyone {
		return api.Errorf(api.ErrInvalid, "%q is built in and cannot be a user", name)
	}
	ca, err := loadAuthority(dir, "")
	if err != nil {
		return err
	}
	if _, err := os.Lstat(filepath.Join(dir, name)); err == nil {
		return api.Errorf(api.ErrExists, "%q exists, and its key is never replaced", filepath.Join(dir, name))
	}
	return ca.fill(dir, name, "", nil, life, x509.ExtKeyUsageClientAuth)
}

// Renew gives every certificate in dir's folders a new life, and returns their
// files. The keys stay, so each file can be put in place by itself.
func Renew(dir string, life time.Duration) (renewed []string, err error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, api.Errorf(api.ErrNotFound, "%w", err)
	}
	for _, prefix := range []string{"", peerPrefix} {
		ca, err := loadAuthority(dir, prefix)
		if err != nil {
			return renewed, err
		}
		for _, entry := range entries {
			file := filepath.Join(dir, entry.Name(), prefix+certFile)
			if _, err := os.Stat(file); err != nil {
				continue
			}
			if err := ca.renew(file, filepath.Join(dir, entry.Name(), prefix+keyFile), life); err != nil {
				return renewed, err
			}
			renewed = append(renewed, file)
		}
	}
	return renewed, nil
}

func (ca pair) renew(certificate, key string, life time.Duration) error {
	old, err := load(certificate, key)
	if err != nil {
		return err
	}
	if old.certificate.CheckSignatureFrom(ca.certificate) != nil {
		return api.Errorf(api.ErrInvalid, "%q was not signed by this directory's CA", certificate)
	}
	fresh, err := ca.sign(old.certificate, old.key, life)
	if err != nil {
		return err
	}
	return fresh.saveCertificate(certificate)
}
