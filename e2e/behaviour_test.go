package e2e

import (
	"fmt"
	"slices"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/reflection/grpc_reflection_v1"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/internal/behaviour"
	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

func TestBehaviourOfOneReplica(t *testing.T) {
	t.Parallel()
	behaviour.Run(t, behaviour.Target{Addresses: rig.Replicas(t, 1, rig.Options{}).Addresses()})
}

func TestBehaviourOfThreeReplicas(t *testing.T) {
	t.Parallel()
	cell := rig.Replicas(t, 3, rig.Options{Flags: func(*rig.Server) []string { return []string{"--cell-name", "three"} }})
	behaviour.Run(t, behaviour.Target{Addresses: cell.Addresses()})
}

func TestEveryReplicaLeadsToTheMaster(t *testing.T) {
	t.Parallel()
	cell := rig.Replicas(t, 5, rig.Options{})
	for _, replica := range cell.Replicas {
		conn, err := grpc.NewClient("passthrough:///"+replica.Addr("port"), grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy())
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		testenv.Eventually(t, func() error { return pointsToMaster(t, conn, replica, cell.Master()) })
		if services := reflectedServices(t, conn); !slices.Contains(services, chubbyv1.Chubby_ServiceDesc.ServiceName) {
			t.Errorf("%s reflects only %v", replica.Name, services)
		}
		c := cell.Client(client.Config{Addresses: []string{replica.Addr("port")}})
		if _, err := c.WriteFile(t.Context(), api.Root+"/"+replica.Name, nil); err != nil {
			t.Errorf("writing by way of %s: %v", replica.Name, err)
		}
	}
}

// pointsToMaster checks what a replica says of the master in Locate, in errors and in health checks.
func pointsToMaster(t *testing.T, conn *grpc.ClientConn, replica, master *rig.Server) error {
	raw, isMaster := chubbyv1.NewChubbyClient(conn), replica == master
	located, err := raw.Locate(t.Context(), &chubbyv1.LocateRequest{})
	if located.GetIsMaster() != isMaster || located.GetMasterAddress() != master.Addr("port") {
		return fmt.Errorf("the master is %s, and %s says %v (%w)", master.Name, replica.Name, located, err)
	}
	_, err = raw.GetStat(t.Context(), &chubbyv1.GetStatRequest{Path: api.Root})
	refusal := api.FromGRPC(err)
	if isMaster != (err == nil) || !isMaster && (refusal == nil || refusal.Kind != api.ErrNotMaster || refusal.Master != master.Addr("port")) {
		return fmt.Errorf("the master is %s, and a read from %s gave %w", master.Name, replica.Name, err)
	}
	for service, want := range map[string]bool{"": true, chubbyv1.Chubby_ServiceDesc.ServiceName: isMaster} {
		health, err := grpc_health_v1.NewHealthClient(conn).Check(t.Context(), &grpc_health_v1.HealthCheckRequest{Service: service})
		if err != nil || (health.GetStatus() == grpc_health_v1.HealthCheckResponse_SERVING) != want {
			return fmt.Errorf("the master is %s, and the health of %q on %s is %v (%w)", master.Name, service, replica.Name, health, err)
		}
	}
	return nil
}

func reflectedServices(t *testing.T, conn *grpc.ClientConn) (names []string) {
	t.Helper()
	stream, err := grpc_reflection_v1.NewServerReflectionClient(conn).ServerReflectionInfo(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	// A failed Send shows in Recv.
	_ = stream.Send(&grpc_reflection_v1.ServerReflectionRequest{MessageRequest: &grpc_reflection_v1.ServerReflectionRequest_ListServices{}})
	response, err := stream.Recv()
	if err != nil {
		t.Fatal(err)
	}
	for _, service := range response.GetListServicesResponse().GetService() {
		names = append(names, service.GetName())
	}
	return names
}
