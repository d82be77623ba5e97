package failover

import (
	"context"
	"testing"

	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/internal/rig"
)

// bystanders are live clients with a cache and a lock. A new master takes no write until each has checked in.
const bystanders = 10

type chubby struct {
	cell   *rig.Cell
	writer *client.Client
}

func startChubby(b *testing.B) chubby {
	cell := rig.Replicas(b, replicas, rig.Options{})
	for range bystanders {
		bystander := cell.Client(client.Config{})
		handle, err := bystander.Open(b.Context(), "/ls/local/lock", client.OpenOptions{Write: true, Create: client.MayCreate})
		if err == nil {
			_, err = handle.Acquire(b.Context(), client.LockOptions{Shared: true})
		}
		if err == nil {
			_, err = bystander.ReadFile(b.Context(), "/ls/local/lock")
		}
		if err != nil {
			b.Fatal(err)
		}
	}
	return chubby{cell, cell.Client(client.Config{})}
}

func (c chubby) leader() *rig.Process {
	c.cell.Start()
	return c.cell.Master().Process
}

func (c chubby) write(ctx context.Context) error {
	_, err := c.writer.WriteFile(ctx, "/ls/local/key", []byte(value))
	return err
}
