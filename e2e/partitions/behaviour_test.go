package partitions

import (
	"testing"

	"github.com/chubby/chubby/e2e/internal/behaviour"
)

func TestBehaviourOfThreePartitions(t *testing.T) {
	t.Parallel()
	behaviour.Run(t, behaviour.Target{Addresses: start(t, 3).Addresses(), Partitions: 3})
}

func TestBehaviourOfThreePartitionsThroughAProxy(t *testing.T) {
	t.Parallel()
	proxy := start(t, 3).Partitions[2].Converter("proxy")
	behaviour.Run(t, behaviour.Target{Addresses: []string{proxy.Addr("port")}, Partitions: 3})
}
