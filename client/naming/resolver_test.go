package naming_test

import (
	"fmt"
	"maps"
	"net"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/peer"

	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client/naming"
	"github.com/chubby/chubby/internal/testenv"
)

// startBackend runs a gRPC server that answers health checks.
func startBackend() (address string, stop func()) {
	listener, server := must(net.Listen("tcp", "127.0.0.1:0")), grpc.NewServer()
	grpc_health_v1.RegisterHealthServer(server, health.NewServer())
	go func() { _ = server.Serve(listener) }()
	return listener.Addr().String(), server.Stop
}

func dialName(t *testing.T, c *naming.Client, target string, options ...grpc.DialOption) *grpc.ClientConn {
	options = append(options, grpc.WithResolvers(c.Resolver()), grpc.WithNoProxy(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	conn := must(grpc.NewClient(target, options...))
	t.Cleanup(func() { conn.Close() })
	return conn
}

// spread makes twelve calls, and counts those that each backend answered.
func spread(t *testing.T, conn *grpc.ClientConn) (map[string]int, error) {
	counts := map[string]int{}
	for range 12 {
		var from peer.Peer
		if _, err := grpc_health_v1.NewHealthClient(conn).Check(t.Context(), nil, grpc.Peer(&from)); err != nil {
			return nil, err
		}
		counts[from.Addr.String()]++
	}
	return counts, nil
}

func awaitSpread(t *testing.T, conn *grpc.ClientConn, want map[string]int) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if got, err := spread(t, conn); !maps.Equal(got, want) {
			return fmt.Errorf("calls went to %v (%w); want %v", got, err, want)
		}
		return nil
	})
}

func awaitFailure(t *testing.T, conn *grpc.ClientConn, cause string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if got, err := spread(t, conn); err == nil || !strings.Contains(err.Error(), cause) {
			return fmt.Errorf("calls went to %v (%w); want an error with %q", got, err, cause)
		}
		return nil
	})
}

func TestResolverBalancesOverLiveInstances(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t).Client(t)
	address, stopNames := serve(t, cell)
	names := newClient(t, naming.Config{Addresses: []string{address}})
	var backends [4]string
	for i := range backends {
		var stop func()
		backends[i], stop = startBackend()
		t.Cleanup(stop)
	}
	a, b, c, spare := backends[0], backends[1], backends[2], backends[3]
	conn := dialName(t, names, "chubby:///Web.prod")
	awaitFailure(t, conn, `no such name: "web.prod"`)

	backup := must(naming.ParseAddress(spare))
	backup.Priority = 1
	commit(t, cell, put("prod/web/0", a), put("prod/web/1", b), put("prod/web/again", b),
		put("prod/web/backup", string(backup.Marshal())), put("prod/web/portless", "127.0.0.1"))
	awaitSpread(t, conn, map[string]int{a: 6, b: 6})

	registration := must(cell.Register(t.Context(), must(naming.Path("2.web.prod")), []byte(c)))
	awaitSpread(t, conn, map[string]int{a: 4, b: 4, c: 4})
	if err := registration.Close(); err != nil {
		t.Fatal(err)
	}
	awaitSpread(t, conn, map[string]int{a: 6, b: 6})

	commit(t, cell, remove("prod/web/0"), remove("prod/web/1"), remove("prod/web/again"))
	awaitSpread(t, conn, map[string]int{spare: 12})
	commit(t, cell, remove("prod/web/backup"))
	awaitFailure(t, conn, "no published instance with a port")
	awaitSpread(t, dialName(t, names, "chubby:///web.prod"+strings.TrimPrefix(c, "127.0.0.1")), map[string]int{c: 12})

	commit(t, cell, put("prod/web/0", a), put("prod/web/1", b))
	awaitSpread(t, conn, map[string]int{a: 6, b: 6})
	if got, err := spread(t, dialName(t, names, "chubby:///web.prod", grpc.WithDisableServiceConfig())); len(got) != 1 {
		t.Errorf("with gRPC's own policy calls went to %v (%v)", got, err)
	}

	// Losing every name server costs no call.
	service := watch(t, names, "0.web.prod")
	expect(t, service, "0.web.prod="+a)
	stopNames()
	expect(t, service, "0.web.prod="+a+" stale")
	awaitSpread(t, conn, map[string]int{a: 6, b: 6})

	awaitFailure(t, dialName(t, names, "chubby:///web.prod"), "no name server answers")
	awaitFailure(t, dialName(t, names, "chubby://web.prod"), "three slashes")
	awaitFailure(t, dialName(t, names, "chubby:///web.prod:http"), "port must be")
	awaitFailure(t, dialName(t, names, "chubby:///prod/web"), "not like a path")
}
