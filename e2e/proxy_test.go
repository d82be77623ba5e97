package e2e

import (
	"testing"

	"github.com/chubby/chubby/e2e/internal/behaviour"
	"github.com/chubby/chubby/e2e/internal/rig"
)

func TestBehaviourThroughAProxy(t *testing.T) {
	t.Parallel()
	behaviour.Run(t, behaviour.Target{Addresses: []string{rig.Replicas(t, 1, rig.Options{}).Converter("proxy").Addr("port")}})
}

func TestBehaviourThroughTwoTiers(t *testing.T) {
	t.Parallel()
	cell := rig.Replicas(t, 1, rig.Options{})
	child := rig.NewServer(t, "proxy", "--cell", cell.Converter("proxy").Addr("port")+","+cell.Converter("proxy").Addr("port"))
	child.Restart()
	behaviour.Run(t, behaviour.Target{Addresses: []string{child.Addr("port")}})
}
