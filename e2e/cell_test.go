package e2e

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	healthv1 "google.golang.org/grpc/health/grpc_health_v1"
	reflectionv1 "google.golang.org/grpc/reflection/grpc_reflection_v1"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

func dialReplica(t *testing.T, replica *rig.Server) *grpc.ClientConn {
	conn, err := grpc.NewClient(replica.Addr("port"), grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// checkPointsTo asks one replica about the master in every way that plain gRPC can.
func checkPointsTo(t *testing.T, conn *grpc.ClientConn, isMaster bool, master *rig.Server) error {
	located, err := chubbyv1.NewChubbyClient(conn).Locate(t.Context(), &chubbyv1.LocateRequest{})
	if err != nil || located.GetIsMaster() != isMaster || located.GetMasterAddress() != master.Addr("port") {
		return fmt.Errorf("the master is %s, and Locate gives %v (%w)", master.Name, located, err)
	}
	_, err = chubbyv1.NewChubbyClient(conn).GetContentsAndStat(t.Context(), &chubbyv1.GetContentsAndStatRequest{Path: api.Root})
	refusal := api.FromGRPC(err)
	if pointed := refusal != nil && refusal.Kind == api.ErrNotMaster && refusal.Master == master.Addr("port"); isMaster && err != nil || !isMaster && !pointed {
		return fmt.Errorf("the master is %s, and a read at %s gives %w", master.Name, located.GetReplica(), err)
	}
	for service, want := range map[string]bool{"": true, "chubby.v1.Chubby": isMaster} {
		health, err := healthv1.NewHealthClient(conn).Check(t.Context(), &healthv1.HealthCheckRequest{Service: service})
		if err != nil || (health.GetStatus() == healthv1.HealthCheckResponse_SERVING) != want {
			return fmt.Errorf("the health of %q at %s is %v (%w)", service, located.GetReplica(), health, err)
		}
	}
	return nil
}

func awaitAgreedMaster(t *testing.T, cell *rig.Cell) (master *rig.Server) {
	t.Helper()
	conns := map[*rig.Server]*grpc.ClientConn{}
	for _, replica := range cell.Replicas {
		if replica.Running() {
			conns[replica] = dialReplica(t, replica)
		}
	}
	testenv.Eventually(t, func() error {
		master = cell.Master()
		for replica, conn := range conns {
			if err := checkPointsTo(t, conn, replica == master, master); err != nil {
				return err
			}
		}
		return nil
	})
	return master
}

func awaitNotReady(t *testing.T, server *rig.Server, reason string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if body, err := server.Health("/readyz"); err == nil || !strings.Contains(body, reason) {
			return fmt.Errorf("/readyz of %s gives %q (%w), want %q", server, body, err, reason)
		}
		return nil
	})
	if _, err := server.Health("/healthz"); err != nil {
		t.Error(err)
	}
}

func TestReplicasPointToTheMaster(t *testing.T) {
	t.Parallel()
	cell := rig.Replicas(t, 3, rig.Options{Flags: func(*rig.Server) []string { return []string{"--cell-name", "prod"} }})
	first := awaitAgreedMaster(t, cell)
	for _, replica := range cell.Replicas {
		cell.Ctl("--cell", replica.Addr("port"), "put", "/ls/prod/"+replica.Name, "x")
	}

	if code := first.Terminate(); code != 0 {
		t.Errorf("the master exited with %d", code)
	}
	second := awaitAgreedMaster(t, cell)
	second.Kill()
	last := cell.Replicas[slices.IndexFunc(cell.Replicas, (*rig.Server).Running)]
	awaitNotReady(t, last, "no master")

	cell.Start()
	awaitAgreedMaster(t, cell)
	for _, replica := range cell.Replicas {
		if got := cell.Ctl("cat", "/ls/local/"+replica.Name); got != "x" {
			t.Errorf("the file written through %s holds %q", replica.Name, got)
		}
	}
}

func TestReflectionDescribesTheProtocol(t *testing.T) {
	t.Parallel()
	conn := dialReplica(t, rig.Replicas(t, 1, rig.Options{}).Replicas[0])
	stream, err := reflectionv1.NewServerReflectionClient(conn).ServerReflectionInfo(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	for want, request := range map[string]*reflectionv1.ServerReflectionRequest{
		"chubby.v1.Chubby":   {MessageRequest: &reflectionv1.ServerReflectionRequest_ListServices{}},
		"GetContentsAndStat": {MessageRequest: &reflectionv1.ServerReflectionRequest_FileContainingSymbol{FileContainingSymbol: "chubby.v1.Chubby"}},
	} {
		if err := stream.Send(request); err != nil {
			t.Fatal(err)
		}
		if response, err := stream.Recv(); err != nil || !strings.Contains(response.String(), want) {
			t.Errorf("no %s in %.300v (%v)", want, response, err)
		}
	}
}

func TestConvertersWaitForTheirCellAndStopCleanly(t *testing.T) {
	t.Parallel()
	cell := rig.NewCell(t, 1, rig.Options{})
	converters := map[string]*rig.Server{}
	for _, role := range []string{"dns", "names", "rest"} {
		server := rig.NewServer(t, role, "--log-format", "json")
		server.Env = []string{"CHUBBY_CELL=" + cell.Addresses()[0]}
		server.Start()
		awaitNotReady(t, server, role+": ")
		converters[role] = server
	}
	cell.Start()
	for _, server := range converters {
		server.AwaitReady()
	}

	rest := converters["rest"]
	rest.Curl("/v1/files/ls/local/names/prod/web/0?parents=true", "-X", "PUT", "-d", "192.0.2.7:80")
	converters["dns"].AwaitDig([]string{"192.0.2.7"}, "web.prod.chubby.internal")
	if metrics, err := rest.Health("/metrics"); err != nil || !strings.Contains(metrics, `chubby_rest_requests_total{code="201",method="put"} 1`) {
		t.Errorf("the write is not in /metrics (%v):\n%s", err, metrics)
	}

	for role, server := range converters {
		server.Signal(syscall.SIGINT)
		if code := server.Wait(); code != 0 {
			t.Errorf("%s exited with %d", role, code)
		}
		for line := range strings.Lines(server.Stderr()) {
			if !json.Valid([]byte(line)) {
				t.Errorf("%s logged a line that is not JSON: %s", role, line)
			}
		}
	}
	if status := cell.Ctl("status", "--json"); !strings.Contains(strings.ReplaceAll(status, " ", ""), `"sessions":0,`) {
		t.Errorf("a converter left its session behind: %s", status)
	}
}
