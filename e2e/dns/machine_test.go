//go:build linux

package dns

import (
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

// TestAsTheMachinesResolver is the one test that uses port 53.
func TestAsTheMachinesResolver(t *testing.T) {
	begin(t)
	outside, upstream := populated(t, "--domain", "example.org")
	outside.Ctl("register", "www", "--addr", "203.0.113.1:80", "--permanent")
	cell, _ := populated(t, "--dns-port", "53", "--reverse", "192.0.2.0/24", "--upstreams", upstream.Addr("dns-port"), "--forward-for", "127.0.0.0/8")
	cell.Ctl("register", "db", "--addr", "www.example.org:5432", "--permanent")

	t.Run("glibc", func(t *testing.T) {
		getent := func(args ...string) rig.Command { return rig.Command{Path: testenv.Tool(t, "getent"), Args: args} }
		awaitOutput(t, getent("ahosts", "web.prod.chubby.internal"), "192.0.2.1 STREAM", "2001:db8::1 STREAM")
		awaitOutput(t, getent("ahosts", "0.web.prod"), "192.0.2.1 STREAM 0.web.prod.chubby.internal")
		awaitOutput(t, getent("hosts", "192.0.2.1"), "0.web.prod.chubby.internal")
		// The search list is tried first, and must fail in the way that lets glibc go on.
		awaitOutput(t, getent("ahosts", "www.example.org"), "203.0.113.1 STREAM www.example.org")
		awaitOutput(t, getent("ahosts", "db"), "203.0.113.1 STREAM www.example.org")
		if result := rig.Run(t, getent("ahosts", "mail.prod.chubby.internal")); result.Code != 2 {
			t.Errorf("an unknown name gives %+v", result)
		}
	})
	t.Run("Chromium follows an election", func(t *testing.T) {
		chromium := testenv.Tool(t, "chromium")
		port := rig.Port(t)
		old, next := startBackend(t, "127.0.0.2", port), startBackend(t, "127.0.0.3", port)
		elect := func(b *backend) *rig.Process {
			return cell.StartCtl("elect", "app.prod", "--addr", b.address, "--", "sh", "-c", "echo leading; exec sleep 1000")
		}
		leader := elect(old)
		leader.AwaitStdout("leading")
		successor := elect(next)
		site := fmt.Sprint("app.prod.chubby.internal:", port)
		browse(t, chromium, site, "{}")
		old.awaitVisit(t, site)

		leader.Terminate()
		check(t, old.Close())
		successor.AwaitStdout("leading")
		began := time.Now()
		next.awaitVisit(t, site)
		t.Logf("the open page reached the new leader after %v", time.Since(began).Round(time.Second))
	})
}

func TestChromiumOverHTTPS(t *testing.T) {
	tools := begin(t, "chromium")
	certificate, https, port := newCertificate(t), rig.Port(t), rig.Port(t)
	// The bridge on port 53 is another cell's, so the name can come no other way.
	cell := rig.Dev(t, "--doh-cert", certificate.file, "--doh-key", certificate.keyFile, "--doh-port", strconv.Itoa(https))
	b := startBackend(t, "127.0.0.4", port)
	cell.Ctl("register", "app.secure", "--addr", b.address, "--permanent")
	site := fmt.Sprint("app.secure.chubby.internal:", port)
	browse(t, tools["chromium"], site, fmt.Sprintf(`{"dns_over_https": {"mode": "secure", "templates": "https://%s/dns-query"}}`, rig.Address(https)),
		"--ignore-certificate-errors-spki-list="+certificate.pin)
	b.awaitVisit(t, site)
}

// browse opens a page, in a browser with the given settings that stays open.
func browse(t *testing.T, chromium, site, settings string, flags ...string) {
	t.Helper()
	// Not under t.TempDir, whose paths may be too long for the browser's sockets.
	profile, err := os.MkdirTemp(os.Getenv(insideVariable), "")
	check(t, err)
	check(t, os.WriteFile(filepath.Join(profile, "Local State"), []byte(settings), 0o600))
	env := []string{"HOME=" + profile, "TMPDIR=" + profile, "DBUS_SYSTEM_BUS_ADDRESS=disabled:", "DBUS_SESSION_BUS_ADDRESS=disabled:"}
	rig.Start(t, rig.Command{Path: chromium, Env: env, Args: append(flags,
		"--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage", "--no-first-run", "--no-proxy-server", "--disable-background-networking",
		"--disable-component-update", "--disable-extensions", "--user-data-dir="+profile, "--remote-debugging-port=0", "http://"+site+"/")})
}

// backend serves a page whose script keeps calling its own site.
type backend struct {
	http.Server
	address string
	visits  chan string
}

func startBackend(t *testing.T, host string, port int) *backend {
	t.Helper()
	b := &backend{address: net.JoinHostPort(host, strconv.Itoa(port)), visits: make(chan string, 1)}
	b.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPost {
			select {
			case b.visits <- r.Host:
			default:
			}
		}
		fmt.Fprint(w, `<!doctype html><script>setInterval(() => fetch("/", {method: "POST"}).catch(() => {}), 500)</script>`)
	})
	listener, err := net.Listen("tcp", b.address)
	check(t, err)
	go func() { _ = b.Serve(listener) }()
	t.Cleanup(func() { b.Close() })
	return b
}

// browserCache is how long Chromium keeps an address, whatever its TTL.
const browserCache = time.Minute

func (b *backend) awaitVisit(t *testing.T, site string) {
	t.Helper()
	select {
	case host := <-b.visits:
		if host != site {
			t.Errorf("the browser asked for %s", host)
		}
	case <-time.After(browserCache + 2*testenv.Patience):
		t.Fatalf("the browser has not reached %s", b.address)
	}
}
