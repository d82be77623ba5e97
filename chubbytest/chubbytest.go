// Package chubbytest starts a real Chubby cell inside a test's own process, on
// loopback and in a temporary directory. Everything stops when the test ends.
package chubbytest

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/core"
	"github.com/chubby/chubby/internal/testport"
)

// patience is how long a cell gets to elect a master.
const patience = time.Minute

// Cell is a running cell. Its replicas are numbered from 0.
type Cell struct {
	t        testing.TB
	configs  []core.Config
	observer *client.Client

	mu    sync.Mutex
	stops []func() // nil for a stopped replica
}

// Start starts a cell of one replica, and returns once it serves.
func Start(t testing.TB) *Cell {
	t.Helper()
	return StartReplicas(t, 1)
}

// StartReplicas starts a cell of 1, 3 or 5 replicas, and returns once it has a master.
func StartReplicas(t testing.TB, replicas int) *Cell {
	t.Helper()
	return StartWith(t, replicas, func(*core.Config) {})
}

// StartWith is StartReplicas, with each replica's configuration passed through adjust.
func StartWith(t testing.TB, replicas int, adjust func(*core.Config)) *Cell {
	t.Helper()
	c := prepare(t, replicas)
	for i := range c.configs {
		adjust(&c.configs[i])
	}
	return c.run()
}

// StartPartitions starts a cell of several partitions, and returns once all serve. Each has one replica, of the same number.
func StartPartitions(t testing.TB, partitions int) *Cell {
	t.Helper()
	c := prepare(t, partitions)
	layout := slices.Collect(slices.Chunk(c.Addresses(), 1))
	for i := range c.configs {
		config := &c.configs[i]
		config.Members, config.Partition, config.Partitions = config.Members[i:i+1], i, layout
	}
	return c.run()
}

func prepare(t testing.TB, replicas int) *Cell {
	t.Helper()
	c := &Cell{t: t, stops: make([]func(), replicas)}
	address := func() string { return testport.Address(testport.Reserve(t)) }
	dir := t.TempDir()
	members := make([]core.Member, replicas)
	for i := range members {
		members[i] = core.Member{Name: fmt.Sprint("r", i+1), Address: address()}
	}
	for _, m := range members {
		config := core.Config{
			Name:       m.Name,
			DataDir:    filepath.Join(dir, m.Name),
			Members:    members,
			Listen:     address(),
			PeerListen: m.Address,
			Logger:     slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn})).With("replica", m.Name),
		}
		c.configs = append(c.configs, config)
	}
	return c
}

func (c *Cell) run() *Cell {
	t := c.t
	t.Helper()
	t.Cleanup(func() { c.each(c.Stop) })
	// Together, since each new replica first asks the others whether it has run before.
	errs := make([]error, len(c.configs))
	c.each(func(i int) { errs[i] = c.start(i) })
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
	c.observer = c.ClientWith(t, client.Config{CacheBytes: client.NoCache})
	c.Master()
	return c
}

func (c *Cell) each(do func(i int)) {
	var all sync.WaitGroup
	for i := range c.configs {
		all.Go(func() { do(i) })
	}
	all.Wait()
}

func (c *Cell) start(i int) error {
	replica, err := core.New(c.configs[i])
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(context.Background())
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		if err := replica.Serve(ctx); err != nil {
			c.t.Errorf("replica %s: %v", c.configs[i].Name, err)
		}
	}()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.stops[i] = func() {
		cancel()
		<-stopped
	}
	return nil
}

// Addresses returns the replicas' addresses, for client.Config or CHUBBY_CELL.
func (c *Cell) Addresses() []string {
	addresses := make([]string, len(c.configs))
	for i, config := range c.configs {
		addresses[i] = config.Listen
	}
	return addresses
}

// Client returns a new client of the cell, which is closed when the test ends.
func (c *Cell) Client(t testing.TB) *client.Client {
	t.Helper()
	return c.ClientWith(t, client.Config{})
}

// ClientWith is Client with the given configuration, whose Addresses may be left out.
func (c *Cell) ClientWith(t testing.TB, config client.Config) *client.Client {
	t.Helper()
	if config.Addresses == nil {
		config.Addresses = c.Addresses()
	}
	made, err := client.New(config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(made.Close)
	return made
}

// Master waits until the cell has a master, and returns its number. Of several partitions it waits for all, and returns the first's.
func (c *Cell) Master() int {
	c.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	status, err := c.observer.Status(ctx)
	for slices.ContainsFunc(status.GetPartitions(), func(p *chubbyv1.StatusResponse) bool { return p.GetUnavailable() != "" }) {
		status, err = c.observer.Status(ctx)
	}
	if err != nil {
		c.t.Fatal(err)
	}
	return slices.IndexFunc(c.configs, func(config core.Config) bool { return config.Name == status.GetMaster() })
}

// Stop stops a replica, if it is running. A master hands over first.
func (c *Cell) Stop(i int) {
	c.mu.Lock()
	stop := c.stops[i]
	c.stops[i] = nil
	c.mu.Unlock()
	if stop != nil {
		stop()
	}
}

// Restart stops a replica, if it is running, and starts it again with its data and addresses.
func (c *Cell) Restart(i int) {
	c.t.Helper()
	c.Stop(i)
	if err := c.start(i); err != nil {
		c.t.Fatal(err)
	}
}
