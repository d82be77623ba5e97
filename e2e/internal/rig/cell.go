package rig

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

// Cell is a cell of real processes.
type Cell struct {
	// Replicas are named r1, r2 and so on. A dev cell has one, which has the converters' ports too.
	Replicas []*Server
	// Partitions is set in a cell of several, whose Replicas are all of theirs.
	Partitions []*Cell
	index      int
	t          testing.TB
}

// Dev starts chubbyd dev with extra flags, and waits until it is ready.
func Dev(t testing.TB, args ...string) *Cell {
	t.Helper()
	server := NewServer(t, "dev", args...)
	server.Name = "dev"
	c := &Cell{Replicas: []*Server{server}, t: t}
	c.Start()
	return c
}

// Options change how a cell's replicas are started. The functions are called
// once every replica has its ports, and before any is started.
type Options struct {
	// Flags returns extra flags for a replica.
	Flags func(replica *Server) []string
	// PeerAddress returns what from's --members says of to, such as a relay's
	// address. It is asked about from itself too. The default is to.Addr("peer-port").
	PeerAddress func(from, to *Server) string
	// Address returns what --partitions says of a replica. The default is its Addr("port").
	Address func(replica *Server) string
}

// Replicas starts a cell of n replicas, and waits until all are ready.
func Replicas(t testing.TB, n int, options Options) *Cell {
	t.Helper()
	c := NewCell(t, n, options)
	c.Start()
	return c
}

// NewCell prepares a cell of n replicas, and starts none.
func NewCell(t testing.TB, n int, options Options) *Cell {
	t.Helper()
	c := newReplicas(t, n, "")
	c.configure(options)
	return c
}

// NewPartitioned is NewCell for a cell of several partitions, of n replicas each. They are named p0r1, p0r2 and so on.
func NewPartitioned(t testing.TB, partitions, n int, options Options) *Cell {
	t.Helper()
	c := &Cell{t: t}
	var listed []string
	for index := range partitions {
		part := newReplicas(t, n, fmt.Sprint("p", index))
		part.index, c.Partitions, c.Replicas = index, append(c.Partitions, part), append(c.Replicas, part.Replicas...)
		for _, replica := range part.Replicas {
			address := replica.Addr("port")
			if options.Address != nil {
				address = options.Address(replica)
			}
			listed = append(listed, fmt.Sprint(index, "=", address))
		}
	}
	for index, part := range c.Partitions {
		for _, replica := range part.Replicas {
			replica.Args = append(replica.Args, "--partition", strconv.Itoa(index), "--partitions", strings.Join(listed, ","))
		}
		part.configure(options)
	}
	return c
}

func newReplicas(t testing.TB, n int, prefix string) *Cell {
	t.Helper()
	c := &Cell{t: t}
	for i := range n {
		replica := NewServer(t, "replica")
		replica.Name = fmt.Sprintf("%sr%d", prefix, i+1)
		c.Replicas = append(c.Replicas, replica)
	}
	return c
}

func (c *Cell) configure(options Options) {
	for _, from := range c.Replicas {
		var members []string
		for _, to := range c.Replicas {
			address := to.Addr("peer-port")
			if options.PeerAddress != nil {
				address = options.PeerAddress(from, to)
			}
			members = append(members, to.Name+"="+address)
		}
		from.Args = append(from.Args, "--name", from.Name, "--members", strings.Join(members, ","))
		if options.Flags != nil {
			from.Args = append(from.Args, options.Flags(from)...)
		}
	}
}

// Start starts the replicas that are not running, and waits until all are ready.
func (c *Cell) Start() {
	c.t.Helper()
	for _, replica := range c.Replicas {
		if !replica.Running() {
			replica.Start()
		}
	}
	for _, replica := range c.Replicas {
		replica.AwaitReady()
	}
}

// Addresses returns where the replicas serve the Chubby protocol.
func (c *Cell) Addresses() []string {
	var addresses []string
	for _, replica := range c.Replicas {
		addresses = append(addresses, replica.Addr("port"))
	}
	return addresses
}

// Converter starts a role such as "dns" for the cell, and waits until it is ready.
func (c *Cell) Converter(role string, args ...string) *Server {
	c.t.Helper()
	server := NewServer(c.t, role, append([]string{"--cell", strings.Join(c.Addresses(), ",")}, args...)...)
	server.Restart()
	return server
}

// Client returns a client that is closed when the test ends. Unless config has
// addresses, it gets the cell's.
func (c *Cell) Client(config client.Config) *client.Client {
	c.t.Helper()
	if config.Addresses == nil {
		config.Addresses = c.Addresses()
	}
	connection, err := client.New(config)
	if err != nil {
		c.t.Fatal(err)
	}
	c.t.Cleanup(connection.Close)
	return connection
}

// Master waits until the cell has a master, and returns it.
func (c *Cell) Master() *Server {
	c.t.Helper()
	connection := c.Client(client.Config{CacheBytes: client.NoCache})
	defer connection.Close()
	var name string
	testenv.Eventually(c.t, func() error {
		ctx, cancel := context.WithTimeout(c.t.Context(), 5*time.Second)
		defer cancel()
		status, err := connection.Status(ctx)
		if partitions := status.GetPartitions(); len(partitions) > 0 {
			status = partitions[c.index]
		}
		if name = status.GetMaster(); status.GetUnavailable() != "" {
			return errors.New(status.GetUnavailable())
		}
		return err
	})
	i := slices.IndexFunc(c.Replicas, func(replica *Server) bool { return replica.Name == name })
	if i < 0 {
		c.t.Fatalf("the master is %q, which is no replica of this cell", name)
	}
	return c.Replicas[i]
}

// CtlCommand returns chubbyctl with these arguments, set to use the cell, for [Start] or [Run].
func (c *Cell) CtlCommand(args ...string) Command {
	c.t.Helper()
	return Command{Path: Binary(c.t, "chubbyctl"), Args: args, Env: []string{"CHUBBY_CELL=" + strings.Join(c.Addresses(), ",")}}
}

// Ctl runs chubbyctl, which must succeed, and returns its standard output.
func (c *Cell) Ctl(args ...string) string {
	c.t.Helper()
	return Output(c.t, c.CtlCommand(args...))
}

// TryCtl runs chubbyctl, which may fail.
func (c *Cell) TryCtl(args ...string) Result {
	c.t.Helper()
	return Run(c.t, c.CtlCommand(args...))
}

// StartCtl starts chubbyctl in the background.
func (c *Cell) StartCtl(args ...string) *Process {
	c.t.Helper()
	return Start(c.t, c.CtlCommand(args...))
}
