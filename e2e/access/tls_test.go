package access

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

func (s *site) peerTLS(folder, prefix string) *tls.Config {
	in := func(file string) string { return filepath.Join(s.folder(folder), prefix+file) }
	return must(client.LoadTLS(filepath.Join(s.folder("r1"), "peer-ca.pem"), in("cert.pem"), in("key.pem")))()
}

func get(t *testing.T, config *tls.Config, url string) error {
	response, err := (&http.Transport{TLSClientConfig: config, DisableKeepAlives: true}).RoundTrip(must(http.NewRequestWithContext(patient(t), http.MethodGet, url, nil)))
	if err != nil {
		return err
	}
	if _ = response.Body.Close(); response.StatusCode != http.StatusOK {
		return errors.New(response.Status)
	}
	return nil
}

func TestOnlyAReplicaGetsInAtThePeerPort(t *testing.T) {
	t.Parallel()
	s := newSite(t, 3)
	address := s.cell.Replicas[0].Addr("peer-port")
	check(t, get(t, s.peerTLS("r2", "peer-"), "https://"+address+"/version"))
	none := s.peerTLS("r2", "peer-")
	none.GetClientCertificate = nil
	for name, config := range map[string]*tls.Config{
		"admin": s.peerTLS(api.Admin, ""), "converter": s.peerTLS(api.Converter, ""), "r2's certificate for clients": s.peerTLS("r2", ""), "nobody": none,
	} {
		if get(t, config, "https://"+address+"/version") == nil {
			t.Errorf("%s gets in", name)
		}
	}
	if get(t, nil, "http://"+address+"/version") == nil {
		t.Error("plain HTTP gets in")
	}
	// Nor is a replica's certificate a client's.
	peer := s.folder("r2")
	if result := s.ctl(caller{}, "whoami", "--wait", "2s", "--cert", peer+"/peer-cert.pem", "--key", peer+"/peer-key.pem"); result.Code == 0 {
		t.Errorf("a peer certificate is taken for %q", result.Stdout)
	}
	testenv.Eventually(t, func() error {
		if status := s.mustCtl("status", "--json"); strings.Count(status, `"reachable":true`) != 3 {
			return errors.New(status)
		}
		return nil
	})
}

func TestDevWithTLSOpensNoPlainPeerPort(t *testing.T) {
	t.Parallel()
	s := &site{t: t, certs: makeCertificates(t, 1)}
	s.cell = rig.Dev(t, "--certs", s.folder(api.Converter))
	dev := s.cell.Replicas[0]
	s.mustCtl("register", "web.prod", "--addr", "192.0.2.1:80", "--permanent")
	testenv.Eventually(t, func() error { return resolves(dev, "web.prod", 0) })
	if status, body := s.request(dev, caller{}, http.MethodGet, "/v1/files/ls/local/names/prod/web", ""); status != http.StatusForbidden {
		t.Errorf("an anonymous caller gets %d %s", status, body)
	}
	if get(t, nil, "http://"+dev.Addr("peer-port")+"/version") == nil {
		t.Error("the peer port is open")
	}
}

func TestRenewedCertificatesNeedNoRestart(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1, "--log-level", "info")
	converter := s.folder(api.Converter)
	rest, names := s.converter("rest"), s.converter("names")
	doh := rig.Port(t)
	s.converter("dns", "--doh-port", fmt.Sprint(doh), "--doh-cert", converter+"/cert.pem", "--doh-key", converter+"/key.pem")
	health := rig.NewServer(t, "rest", "--certs", converter, "--health-tls", "--cell", s.cell.Addresses()[0])
	health.Start()
	replica := s.cell.Replicas[0]
	listeners := map[string]*tls.Config{replica.Addr("peer-port"): s.peerTLS("r1", "peer-")}
	for _, address := range []string{replica.Addr("port"), rest.Addr("rest-port"), names.Addr("names-port"), rig.Address(doh), health.Addr("health-port")} {
		listeners[address] = s.tls(caller{})()
	}
	requireLife := func(days float64) {
		t.Helper()
		for address, config := range listeners {
			config.NextProtos = []string{"h2", "http/1.1"}
			testenv.Eventually(t, func() error {
				conn, err := tls.Dial("tcp", address, config)
				if err != nil {
					return err
				}
				defer conn.Close()
				if left := time.Until(conn.ConnectionState().PeerCertificates[0].NotAfter).Hours() / 24; left < days-1 || left > days {
					return fmt.Errorf("%s has a certificate with %.1f days left, want %v", address, left, days)
				}
				return nil
			})
		}
	}
	requireLife(730)
	s.mustCtl("certs", "renew", s.certs, "--days", "30")
	requireLife(30)

	// A half-written file leaves the last good one in use.
	check(t, os.WriteFile(converter+"/cert.pem", []byte("-----BEGIN CERT"), 0o600))
	testenv.Eventually(t, func() error {
		if requireLife(30); !strings.Contains(rest.Stderr(), "the last good ones stay") {
			return errors.New("the bad file has not been reported")
		}
		return nil
	})
}

func TestBadTLSSettingsAreRefusedWithTheCause(t *testing.T) {
	t.Parallel()
	s := &site{t: t, certs: makeCertificates(t, 1)}
	r1, replica := s.folder("r1"), "replica --name r1 --members r1=127.0.0.1 --data "+t.TempDir()
	for line, want := range map[string]string{
		replica + " --certs " + s.certs:                                               "has no ca.pem",
		replica + " --certs " + s.folder(api.Admin):                                   "needs a server's certificate",
		replica + " --tls-cert " + r1 + "/cert.pem":                                   "given together",
		replica + " --tls-cert " + r1 + "/cert.pem --tls-key " + r1 + "/peer-key.pem": "does not match",
		replica + " --certs " + r1 + " --peer-ca " + r1 + "/ca.pem":                   "a CA of its own",
		replica + " --members r2=127.0.0.2,r3=127.0.0.3 --host 192.0.2.1 --tls-cert " + r1 + "/cert.pem --tls-key " + r1 + "/key.pem": "--peer-cert",
		"rest --host 192.0.2.1 --tls-cert " + r1 + "/cert.pem --tls-key " + r1 + "/key.pem":                                           "--cell-ca",
		"rest --certs " + r1: "converters' folder",
		"rest --health-tls":  "needs --certs",
	} {
		args := append(strings.Fields(line), "--health-port", fmt.Sprint(rig.Port(t)))
		result := rig.Run(t, rig.Command{Path: rig.Binary(t, "chubbyd"), Args: args})
		if result.Code == 0 || !strings.Contains(result.Stderr, want) || strings.Count(result.Stderr, "\n") != 1 {
			t.Errorf("%s: %+v, want one line with %q", line, result, want)
		}
	}
	for _, line := range []string{replica + " --certs " + r1, "rest --token chubby_HIDDEN --certs " + s.folder(api.Converter), "dev --certs " + s.folder(api.Converter)} {
		settings := rig.Output(t, rig.Command{Path: rig.Binary(t, "chubbyd"), Args: append(strings.Fields(line), "--host", "0.0.0.0", "--check")})
		if strings.Contains(settings, "HIDDEN") {
			t.Errorf("%s prints the token", line)
		}
	}
}
