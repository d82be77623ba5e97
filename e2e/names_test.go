package e2e

import (
	"context"
	"fmt"
	"strings"
	"syscall"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client/naming"
	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

// nameClient is a caching client of real name servers.
type nameClient struct {
	*naming.Client
	t *testing.T
}

func newNameClient(t *testing.T, servers ...*rig.Server) nameClient {
	var config naming.Config
	for _, server := range servers {
		config.Addresses = append(config.Addresses, server.Addr("names-port"))
	}
	c, err := naming.NewClient(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	return nameClient{c, t}
}

// await waits for a name's addresses, or its error's kind, followed by "stale" if it is.
func (c nameClient) await(name, want string) {
	c.t.Helper()
	testenv.Eventually(c.t, func() error {
		result, err := c.Lookup(c.t.Context(), name)
		got := string(api.KindOf(err))
		for _, record := range result.Records {
			got += " " + record.Address()
		}
		if result.Stale {
			got += " stale"
		}
		if strings.TrimSpace(got) != want {
			return fmt.Errorf("%s is %q (%w); want %q", name, got, err, want)
		}
		return nil
	})
}

func TestNameLookupFollowsElectionsAndRegistrations(t *testing.T) {
	t.Parallel()
	cell := rig.Dev(t)
	names := newNameClient(t, cell.Replicas[0])
	names.await("primary.db", "not_found")

	elect := func(address string) *rig.Process {
		return cell.StartCtl("elect", "primary.db", "--addr", address, "--lease", "3s", "--lock-delay", "0", "--", "sleep", "1000")
	}
	first := elect("192.0.2.1:5432")
	names.await("primary.db", "192.0.2.1:5432")
	second := elect("192.0.2.2:5432")
	first.Kill()
	names.await("primary.db", "192.0.2.2:5432")
	second.Terminate()
	names.await("primary.db", "not_found")

	cell.Ctl("register", "0.web.prod", "--addr", "192.0.2.3:80", "--permanent")
	registered := cell.StartCtl("register", "1.web.prod", "--addr", "[2001:db8::4]:80")
	names.await("web.prod", "192.0.2.3:80 [2001:db8::4]:80")
	registered.Signal(syscall.SIGTERM)
	names.await("web.prod", "192.0.2.3:80")
}

func TestNameLookupOutlivesMasterServerAndCell(t *testing.T) {
	t.Parallel()
	cell := rig.Replicas(t, 3, rig.Options{})
	publish := func(address string) { cell.Ctl("put", "-p", "/ls/local/names/prod/web/0", address) }
	publish("192.0.2.1:80")
	a, b := cell.Converter("names"), cell.Converter("names")
	b.Kill() // So that the client is known to be on a.
	names := newNameClient(t, a, b)
	names.await("web.prod", "192.0.2.1:80")
	b.Restart()

	cell.Master().Kill()
	publish("192.0.2.2:80")
	names.await("web.prod", "192.0.2.2:80")

	// A frozen server closes no connection: only its silence gives it away.
	a.Pause()
	publish("192.0.2.3:80")
	names.await("web.prod", "192.0.2.3:80")
	a.Kill()

	for _, replica := range cell.Replicas {
		replica.Kill()
	}
	names.await("web.prod", "192.0.2.3:80 stale")
	newNameClient(t, b).await("0.web.prod", "192.0.2.3:80 stale")

	// A server that starts now knows nothing, and must not say that a name does not exist.
	a.Start()
	conn, err := grpc.NewClient(a.Addr("names-port"), grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	defer cancel()
	_, err = chubbyv1.NewNamesClient(conn).Lookup(ctx, &chubbyv1.NamesLookupRequest{Names: []string{"web.prod"}}, grpc.WaitForReady(true))
	if answer := api.FromGRPC(err); answer == nil || answer.Kind != api.ErrUnavailable {
		t.Errorf("before loading: %v", err)
	}

	cell.Start()
	if code := b.Terminate(); code != 0 {
		t.Errorf("chubbyd names exited with %d", code)
	}
	publish("192.0.2.4:80")
	names.await("web.prod", "192.0.2.4:80")
}
