package certs

import (
	"cmp"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/chubby/chubby/api"
)

// nextPrefix starts the files of a CA that is to take over. It stays so until the old one is retired.
const nextPrefix = "next-"

// AddReplica makes the folder of a replica that is to join the cell.
func AddReplica(dir, name string, hosts []string, life time.Duration) error {
	if err := api.CheckCellName(name); err != nil {
		return api.Errorf(api.ErrInvalid, "%.100q cannot be a replica's name and its folder's", name)
	}
	clients, err := loadAuthority(dir, "")
	if err != nil {
		return err
	}
	peers, err := loadAuthority(dir, peerPrefix)
	if err != nil {
		return err
	}
	if _, err := os.Lstat(filepath.Join(dir, name)); err == nil {
		return api.Errorf(api.ErrExists, "%q exists, and its key is never replaced", filepath.Join(dir, name))
	}
	const server, client = x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth
	hosts = slices.Concat(hosts, loopback)
	return cmp.Or(clients.fill(dir, name, "", hosts, life, server), peers.fill(dir, name, peerPrefix, hosts, life, server, client))
}

// rotation is the replacement of one of the two CAs. Each of its steps may be repeated.
type rotation struct {
	dir, prefix string
	old, next   pair
	// folders are those that have a certificate of this kind.
	folders []string
}

// rotations returns that of each CA. With begin it makes the next CAs, if there are none.
func rotations(dir string, begin bool) (both []rotation, err error) {
	for _, kind := range [][2]string{{"", "Chubby clients"}, {peerPrefix, "Chubby replicas"}} {
		r := rotation{dir: dir, prefix: kind[0]}
		if r.old, err = loadAuthority(dir, r.prefix); err != nil {
			return nil, err
		}
		if r.next, err = load(r.authority(nextPrefix)); errors.Is(err, fs.ErrNotExist) {
			if !begin {
				return nil, api.Errorf(api.ErrConditionFailed, "no rotation is under way in %q; its first step is trust", dir)
			}
			if r.next, err = newAuthority(kind[1]); err == nil {
				err = r.next.save(r.authority(nextPrefix))
			}
		}
		entries, listErr := os.ReadDir(dir)
		if err := cmp.Or(err, listErr); err != nil {
			return nil, err
		}
		for _, entry := range entries {
			folder := filepath.Join(dir, entry.Name())
			if _, err := os.Stat(r.in(folder, certFile)); err == nil {
				r.folders = append(r.folders, folder)
			}
		}
		both = append(both, r)
	}
	return both, nil
}

func (r rotation) in(folder, file string) string { return filepath.Join(folder, r.prefix+file) }

func (r rotation) authority(which string) (certificate, key string) {
	return filepath.Join(r.dir, authorityDir, which+r.prefix+caFile), filepath.Join(r.dir, authorityDir, which+r.prefix+caKeyFile)
}

// trust replaces the folder's CA file in one step.
func (r rotation) trust(folder string, authorities ...pair) error {
	var text []byte
	for _, ca := range authorities {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: ca.certificate.Raw})...)
	}
	file := r.in(folder, caFile)
	if err := os.WriteFile(file+".new", text, 0o644); err != nil { //nolint:gosec // A CA's certificate is public.
		return err
	}
	return os.Rename(file+".new", file)
}

// issued returns the folder's certificate, and whether the next CA has signed it.
func (r rotation) issued(folder string) (held pair, byNext bool, err error) {
	if held, err = load(r.in(folder, certFile), r.in(folder, keyFile)); err != nil {
		return held, false, err
	}
	return held, held.certificate.CheckSignatureFrom(r.next.certificate) == nil, nil
}

// eachFolder returns the folders, once step has succeeded for each with each CA.
func eachFolder(both []rotation, step func(r rotation, folder string) error) (folders []string, err error) {
	for _, r := range both {
		for _, folder := range r.folders {
			if err := step(r, folder); err != nil {
				return nil, err
			}
			folders = append(folders, folder)
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(folders))), nil
}

// Trust is the first step in replacing both CAs. It makes new ones, and has every folder trust old and new.
func Trust(dir string) (folders []string, err error) {
	both, err := rotations(dir, true)
	if err != nil {
		return nil, err
	}
	return eachFolder(both, func(r rotation, folder string) error { return r.trust(folder, r.old, r.next) })
}

// Issue is the second step. It gives every folder new keys, with certificates of the new CAs.
func Issue(dir string, life time.Duration) (folders []string, err error) {
	both, err := rotations(dir, false)
	if err != nil {
		return nil, err
	}
	return eachFolder(both, func(r rotation, folder string) error {
		held, done, err := r.issued(folder)
		if err != nil || done {
			return err
		}
		if held.certificate.CheckSignatureFrom(r.old.certificate) != nil {
			return api.Errorf(api.ErrInvalid, "%q was not signed by this directory's CA", r.in(folder, certFile))
		}
		key, err := newKey()
		if err != nil {
			return err
		}
		fresh, err := r.next.sign(held.certificate, key, life)
		if err != nil {
			return err
		}
		// Trust again, for a folder that was made since the first step.
		return cmp.Or(r.trust(folder, r.old, r.next), fresh.save(r.in(folder, certFile), r.in(folder, keyFile)))
	})
}

// Retire is the last step. If confirm agrees, it has every folder trust the new CAs alone, and deletes the old.
func Retire(dir string, confirm func() error) (folders []string, err error) {
	both, err := rotations(dir, false)
	if err != nil {
		return nil, err
	}
	if _, err := eachFolder(both, func(r rotation, folder string) error {
		_, done, err := r.issued(folder)
		if err == nil && !done {
			return api.Errorf(api.ErrConditionFailed, "%q is still the old CA's; the step issue comes first", r.in(folder, certFile))
		}
		return err
	}); err != nil {
		return nil, err
	}
	if err := confirm(); err != nil {
		return nil, err
	}
	if folders, err = eachFolder(both, func(r rotation, folder string) error { return r.trust(folder, r.next) }); err != nil {
		return nil, err
	}
	for _, r := range both {
		if err := r.next.save(r.authority("")); err != nil {
			return nil, err
		}
	}
	for _, r := range both {
		certificate, key := r.authority(nextPrefix)
		err = errors.Join(err, os.Remove(certificate), os.Remove(key))
	}
	return folders, err
}
