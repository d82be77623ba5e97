package failover

import (
	"context"
	"errors"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"

	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

// etcd is etcd's own main program, at the version in go.mod, with no flag but its addresses.
type etcd struct {
	b         *testing.B
	members   []*rig.Process
	endpoints []string
	client    *clientv3.Client
}

func startEtcd(b *testing.B) *etcd {
	binary := filepath.Join(b.TempDir(), "etcd")
	if output, err := exec.Command("go", "build", "-o", binary, "go.etcd.io/etcd/server/v3").CombinedOutput(); err != nil {
		b.Fatalf("building etcd: %v\n%s", err, output)
	}
	e := &etcd{b: b}
	var peers, cluster []string
	for i := range replicas {
		e.endpoints = append(e.endpoints, "http://"+rig.Address(rig.Port(b)))
		peers = append(peers, "http://"+rig.Address(rig.Port(b)))
		cluster = append(cluster, fmt.Sprintf("e%d=%s", i, peers[i]))
	}
	for i := range replicas {
		e.members = append(e.members, rig.Start(b, rig.Command{Path: binary, Args: []string{
			"--name", fmt.Sprint("e", i), "--data-dir", b.TempDir(), "--initial-cluster", strings.Join(cluster, ","),
			"--listen-client-urls", e.endpoints[i], "--advertise-client-urls", e.endpoints[i],
			"--listen-peer-urls", peers[i], "--initial-advertise-peer-urls", peers[i],
		}}))
	}
	b.Cleanup(e.disconnect)
	return e
}

func (e *etcd) disconnect() {
	if e.client != nil {
		_ = e.client.Close() // It reports only that it is closed.
	}
	e.client = nil
}

func (e *etcd) leader() (leader *rig.Process) {
	for _, member := range e.members {
		if !member.Running() {
			member.Start()
		}
	}
	testenv.Eventually(e.b, func() (err error) {
		leader, err = e.findLeader()
		return err
	})
	return leader
}

// findLeader connects anew, so that gRPC's back-off from a member's last death does not count against etcd.
func (e *etcd) findLeader() (leader *rig.Process, err error) {
	ctx, cancel := context.WithTimeout(e.b.Context(), 5*time.Second)
	defer cancel()
	for i, endpoint := range e.endpoints {
		if err := e.connect(endpoint); err != nil {
			return nil, err
		}
		status, err := e.client.Status(ctx, endpoint)
		if err != nil {
			return nil, err
		}
		if status.Leader == status.Header.GetMemberId() {
			leader = e.members[i]
		}
	}
	if leader == nil {
		return nil, errors.New("etcd has no leader")
	}
	return leader, e.connect(e.endpoints...)
}

func (e *etcd) connect(endpoints ...string) (err error) {
	e.disconnect()
	e.client, err = clientv3.New(clientv3.Config{Endpoints: endpoints, Logger: zap.NewNop()})
	return err
}

func (e *etcd) write(ctx context.Context) error {
	_, err := e.client.Put(ctx, "key", value)
	return err
}
