package core

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/chubby/chubby/core/store"
	"github.com/chubby/chubby/internal/hostport"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/internal/partition"
	"github.com/chubby/chubby/internal/tlsfiles"
)

const minSecretLength = 16

func (c *Config) place() partition.Place {
	return partition.Place{Index: c.Partition, Count: len(c.Partitions)}
}

func (c *Config) checkPartitions() error {
	switch count := max(1, len(c.Partitions)); {
	case count > partition.Most:
		return fmt.Errorf("a cell has at most %d partitions, not %d", partition.Most, count)
	case c.Partition < 0 || c.Partition >= count:
		return fmt.Errorf("there is no partition %d: the cell has %d, numbered from 0", c.Partition, count)
	}
	for index, addresses := range c.Partitions {
		if len(addresses) == 0 {
			return fmt.Errorf("partition %d has no address; they are numbered from 0, with no gap", index)
		}
		for _, address := range addresses {
			if complete, err := hostport.Complete(address, 0); err != nil || complete != address {
				return fmt.Errorf("the address %.100q of partition %d is not HOST:PORT", address, index)
			}
		}
	}
	return nil
}

func (c *Config) checkSecret() error {
	switch secret := c.PartitionSecret; {
	case secret == "" && c.TLS.Cert != "" && !c.place().Whole():
		return errors.New("partitions with TLS need a secret, by which their masters know each other")
	case secret != "" && (len(secret) < minSecretLength || identity.CheckToken(secret) != nil):
		return fmt.Errorf("the partitions' secret has %d to %d ASCII characters and no space", minSecretLength, identity.MaxTokenLength)
	}
	return nil
}

// isPartition reports whether a caller is another partition of the cell. With no secret, whoever may be admin is.
func (c *Config) isPartition(caller identity.Caller) bool {
	shown, secret := sha256.Sum256([]byte(caller.Own.Token)), sha256.Sum256([]byte(c.PartitionSecret))
	return !c.place().Whole() && !caller.Acting && subtle.ConstantTimeCompare(shown[:], secret[:]) == 1
}

// compareLayout keeps a new replica from being founded with numbers that the running ones do not have.
// For one that has run before, its data directory decides.
func (c *Config) compareLayout(source *tlsfiles.Source) error {
	if c.place().Whole() || store.HasRun(c.DataDir) {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), statusTimeout)
	defer cancel()
	var probes errgroup.Group
	for index, addresses := range c.Partitions {
		want := partition.Place{Index: index, Count: len(c.Partitions)}.Label(c.CellName)
		for _, address := range addresses {
			probes.Go(func() error {
				reply, _ := probe(ctx, source, address) // One that is not up yet will make this check itself.
				have := partition.Place{Index: int(reply.GetPartition()), Count: len(reply.GetPartitions())}.Label(reply.GetCell())
				if reply != nil && have != want {
					return fmt.Errorf("%s serves cell %q, and is listed for %q; the number of partitions changes only by a restore", address, have, want)
				}
				return nil
			})
		}
	}
	return probes.Wait()
}
