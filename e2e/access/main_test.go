// Package access tests who may do what, on real processes with TLS.
package access

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"path/filepath"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

func TestMain(m *testing.M) { rig.Main(m) }

// site is a cell with TLS, set up with chubbyctl as an operator would.
type site struct {
	t *testing.T
	// certs is the directory of chubbyctl certs.
	certs string
	cell  *rig.Cell
	admin *client.Client
}

func newSite(t *testing.T, replicas int, flags ...string) *site {
	t.Helper()
	s := &site{t: t, certs: makeCertificates(t, replicas)}
	s.cell = rig.Replicas(t, replicas, rig.Options{Flags: func(replica *rig.Server) []string {
		return append([]string{"--certs", s.folder(replica.Name)}, flags...)
	}})
	s.admin = s.client(caller{certificate: api.Admin})
	return s
}

func makeCertificates(t *testing.T, replicas int) string {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "certs")
	members := []string{"r1=127.0.0.1", "r2=127.0.0.1", "r3=127.0.0.1"}[:replicas]
	rig.Output(t, rig.Command{Path: rig.Binary(t, "chubbyctl"), Args: []string{"certs", "new", dir, "--members", strings.Join(members, ",")}})
	return dir
}

func (s *site) folder(name string) string { return filepath.Join(s.certs, name) }

// caller is the credentials that someone shows. The zero caller is anonymous.
type caller struct {
	// name is the principal that has token.
	name, token string
	// certificate is the name of a folder.
	certificate string
}

func (c caller) String() string { return cmp.Or(c.name, c.certificate, api.Anonymous) }

var admin = caller{certificate: api.Admin}

func (s *site) addUser(name string) caller {
	return caller{name: name, token: strings.TrimSuffix(s.mustCtl("user", "add", name), "\n")}
}

// tls returns the configuration of a connection that shows the caller's certificate, if it has one.
func (s *site) tls(as caller) func() *tls.Config {
	var cert, key string
	if as.certificate != "" {
		cert, key = filepath.Join(s.folder(as.certificate), "cert.pem"), filepath.Join(s.folder(as.certificate), "key.pem")
	}
	return must(client.LoadTLS(filepath.Join(s.folder(api.Admin), "ca.pem"), cert, key))
}

func (s *site) client(as caller) *client.Client {
	return s.cell.Client(client.Config{TLS: s.tls(as), Token: as.token, CacheBytes: client.NoCache, Lease: api.MaxLease})
}

func (s *site) dial(address string, as caller) *grpc.ClientConn {
	conn := must(grpc.NewClient("passthrough:///"+address, grpc.WithTransportCredentials(credentials.NewTLS(s.tls(as)())), grpc.WithNoProxy()))
	s.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// converter starts a role such as "rest" as the principal "converter", with TLS on both sides.
func (s *site) converter(role string, flags ...string) *rig.Server {
	s.t.Helper()
	return s.cell.Converter(role, append([]string{"--certs", s.folder(api.Converter)}, flags...)...)
}

func (s *site) ctl(as caller, args ...string) rig.Result {
	command := s.cell.CtlCommand(args...)
	command.Env = append(command.Env, "CHUBBY_TOKEN="+as.token, "CHUBBY_CA="+filepath.Join(s.folder(api.Admin), "ca.pem"))
	if as.certificate != "" {
		command.Env = append(command.Env, "CHUBBY_CERTS="+s.folder(as.certificate))
	}
	return rig.Run(s.t, command)
}

func (s *site) mustCtl(args ...string) string {
	s.t.Helper()
	result := s.ctl(admin, args...)
	if result.Code != 0 {
		s.t.Fatalf("chubbyctl %q: %+v", args, result)
	}
	return result.Stdout
}

// unique returns a name that is fit for a node, a principal and a DNS label.
func unique() string { return "n" + strings.ToLower(rand.Text()[:12]) }

// patient returns a context for calls that must end.
func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	t.Cleanup(cancel)
	return ctx
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func errOf[T any](_ T, err error) error { return err }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
