package repair

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/e2e/internal/rig"
)

// There is only one version so far. The fixtures stand for it once there are more.
func TestRunbookRollingUpgrade(t *testing.T) {
	t.Parallel()
	s := startSite(t, 3)
	finish := s.startLoad()
	proxy := s.Converter("proxy").Addr("port") // The commands work through one, too.
	s.ctl("backup", filepath.Join(t.TempDir(), "before.backup"), "--cell", proxy)
	s.ctl("member", "move-master", "--cell", proxy)
	installed := filepath.Join(t.TempDir(), "chubbyd")
	check(t, os.Symlink(rig.Binary(t, "chubbyd"), installed))
	s.restartInTurn(func(replica *rig.Server) { replica.Path = installed })
	finish()
	s.ctl("verify")
	for _, m := range s.members("list") {
		if m.Version == "" {
			t.Errorf("%+v has no version", m)
		}
	}
}

// visitPeerPort calls on a replica as another would: with the certificate in one folder, and the CA in another.
func visitPeerPort(replica *rig.Server, shown, trusted string) (served *x509.Certificate, err error) {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(must(os.ReadFile(filepath.Join(trusted, "peer-ca.pem"))))
	pair := must(tls.LoadX509KeyPair(filepath.Join(shown, "peer-cert.pem"), filepath.Join(shown, "peer-key.pem")))
	visitor := http.Client{Transport: &http.Transport{DisableKeepAlives: true, TLSClientConfig: &tls.Config{
		RootCAs:              roots,
		GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &pair, nil },
	}}}
	response, err := visitor.Get("https://" + replica.Addr("peer-port") + "/members")
	if err != nil {
		return nil, err
	}
	return response.TLS.PeerCertificates[0], errors.Join(errOf(io.Copy(io.Discard, response.Body)), response.Body.Close())
}

func TestRunbookCertificateRotation(t *testing.T) {
	t.Parallel()
	s := startSecureSite(t)
	finish := s.startLoad()
	r1, folder := s.Replicas[0], filepath.Join(s.certs, "r2")

	s.ctl("certs", "renew", s.certs, "--days", "3000")
	if served := must(visitPeerPort(r1, folder, folder)); time.Until(served.NotAfter) < 2999*24*time.Hour {
		t.Errorf("after a renewal, the peer port's certificate ends at %v", served.NotAfter)
	}

	old := filepath.Join(t.TempDir(), "old")
	check(t, os.CopyFS(old, os.DirFS(s.certs)))
	s.refused(4, "its first step is trust", "certs", "rotate", s.certs, "issue")
	s.ctl("certs", "rotate", s.certs, "trust")
	s.refused(4, "issue comes first", "certs", "rotate", s.certs, "retire", "--yes")
	s.restartInTurn(func(*rig.Server) {})
	s.ctl("certs", "rotate", s.certs, "issue")
	s.restartInTurn(func(*rig.Server) {})
	must(visitPeerPort(r1, filepath.Join(old, "r2"), folder))
	s.refused(2, "will be deleted", "certs", "rotate", s.certs, "retire")
	s.ctl("certs", "rotate", s.certs, "retire", "--yes")
	s.restartInTurn(func(*rig.Server) {})
	finish()

	must(visitPeerPort(r1, folder, folder))
	if _, err := visitPeerPort(r1, filepath.Join(old, "r2"), folder); err == nil {
		t.Error("the peer port still accepts a certificate of the old CA")
	}
	s.refused(6, "", "whoami", "--wait", "1s", "--cert", filepath.Join(old, api.Admin, "cert.pem"), "--key", filepath.Join(old, api.Admin, "key.pem"))
	s.ctl("certs", "user", s.certs, "alice")
	if who := s.ctl("whoami", "--certs", filepath.Join(s.certs, "alice")); who != "alice\n" {
		t.Errorf("a certificate of the new CA names %q", who)
	}
}
