package fault

import (
	"crypto/tls"
	"flag"
	"fmt"
	"log/slog"
	"path/filepath"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/certs"
	"github.com/chubby/chubby/internal/tlsfiles"
)

var tlsFlag = flag.Bool("fault.tls", false, "give every test's cell TLS on all of its ports")

// certificates is the directory of a cell's certificates, or "" in a cell without TLS.
type certificates string

func newCertificates(t *testing.T, replicas int) certificates {
	hosts := map[string]string{}
	for i := range replicas {
		hosts[fmt.Sprint("r", i+1)] = rig.Host
	}
	dir := t.TempDir()
	check(t, certs.New(dir, certs.Cell{Replicas: hosts, Life: certs.DefaultLife}))
	return certificates(dir)
}

func (c certificates) folder(name string) string { return filepath.Join(string(c), name) }

// flags are those of a process that runs as the named replica or principal.
func (c certificates) flags(name string) []string {
	if c == "" {
		return nil
	}
	return []string{"--certs", c.folder(name)}
}

// admin returns what every client of the tests connects with, which is nil without TLS.
func (c certificates) admin() (func() *tls.Config, error) {
	if c == "" {
		return nil, nil
	}
	files, _, err := certs.In(c.folder(api.Admin))
	if err != nil {
		return nil, err
	}
	return client.LoadTLS(files.CA, files.Cert, files.Key)
}

// peer returns a replica's certificate for the others, or nil without TLS.
func (c certificates) peer(t *testing.T, replica string) *tlsfiles.Source {
	if c == "" {
		return nil
	}
	_, files, err := certs.In(c.folder(replica))
	check(t, err)
	source, err := tlsfiles.Open(files, slog.Default())
	check(t, err)
	return source
}
