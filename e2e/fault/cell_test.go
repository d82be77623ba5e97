package fault

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/fault/internal/disk"
	"github.com/chubby/chubby/e2e/fault/internal/network"
	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

// cell is real replicas on a network and disks that can be broken. This file
// and security_test.go alone choose their flags, and how clients connect.
type cell struct {
	t *testing.T
	// replicas are those of one of the partitions, which faults are aimed at. Most cells have no other.
	replicas   []*rig.Server
	partitions [][]*rig.Server
	// proxies are those that the test has started, of which the parents are at parentAddresses.
	proxies         []*rig.Server
	parentAddresses []string
	net             *network.Network
	certs           certificates
	// addresses lead to the replicas through net.
	addresses []string
	disks     map[*rig.Server]*disk.Disk
	// noStalls says why disks cannot be stalled on this machine.
	noStalls error
}

// newCell prepares a cell, and starts no replica.
func newCell(t *testing.T, size int, secure bool, flags ...string) *cell {
	t.Helper()
	return newPartitioned(t, 1, size, secure, flags...)
}

func newPartitioned(t *testing.T, partitions, size int, secure bool, flags ...string) *cell {
	t.Helper()
	c := &cell{t: t, net: network.New(t), disks: map[*rig.Server]*disk.Disk{}}
	if secure {
		c.certs = newCertificates(t, size)
	}
	peers, ports := map[*rig.Server]string{}, map[*rig.Server]string{}
	address := func(replica *rig.Server) string {
		if ports[replica] == "" {
			ports[replica] = c.net.Serve(replica.Name, replica.Addr("port"))
			c.addresses = append(c.addresses, ports[replica])
		}
		return ports[replica]
	}
	options := rig.Options{
		Address: address,
		PeerAddress: func(_, to *rig.Server) string {
			if peers[to] == "" {
				peers[to] = c.net.ServePeer(to.Name, to.Addr("peer-port"), c.certs.peer(t, to.Name))
			}
			return peers[to]
		},
		Flags: func(replica *rig.Server) []string {
			c.disks[replica] = &disk.Disk{}
			return slices.Concat([]string{"--advertise", address(replica)}, c.certs.flags(replica.Name), flags)
		},
	}
	if partitions == 1 {
		c.partitions = append(c.partitions, rig.NewCell(t, size, options).Replicas)
	} else {
		for _, part := range rig.NewPartitioned(t, partitions, size, options).Partitions {
			c.partitions = append(c.partitions, part.Replicas)
		}
	}
	c.replicas = c.partitions[0]
	t.Cleanup(c.resumeDisks)
	return c
}

// startCell starts a cell of three.
func startCell(t *testing.T, flags ...string) *cell {
	t.Helper()
	c := newCell(t, 3, *tlsFlag, flags...)
	c.restore()
	return c
}

// access is how a node of the network reaches a cell. It can be sent to a child process.
type access struct {
	Node      string
	Addresses []string
	Certs     certificates
}

func (c *cell) access(node string) access { return access{node, c.addresses, c.certs} }

func (a access) connect(config client.Config) (_ *client.Client, err error) {
	if config.TLS, err = a.Certs.admin(); err != nil {
		return nil, err
	}
	config.Addresses, config.Dial = a.Addresses, network.Dial(a.Node)
	return client.New(config)
}

// client returns a client on the named node.
func (c *cell) client(node string, config client.Config) *client.Client {
	c.t.Helper()
	connection, err := c.access(node).connect(config)
	check(c.t, err)
	c.t.Cleanup(connection.Close)
	return connection
}

// uncached returns a client that never holds up a writer, and whose session outlasts any test's faults.
func (c *cell) uncached(node string) *client.Client {
	c.t.Helper()
	return c.client(node, client.Config{CacheBytes: client.NoCache, Lease: time.Minute})
}

// startCtl starts chubbyctl, which the network knows as network.Stranger.
func (c *cell) startCtl(args ...string) *rig.Process {
	c.t.Helper()
	args = slices.Concat([]string{"--cell", strings.Join(c.addresses, ",")}, c.certs.flags(api.Admin), args)
	return rig.Start(c.t, rig.Command{Path: rig.Binary(c.t, "chubbyctl"), Args: args})
}

// converter starts a role such as "rest", which the network knows as network.Stranger.
func (c *cell) converter(role string, flags ...string) *rig.Server {
	c.t.Helper()
	server := rig.NewServer(c.t, role, slices.Concat([]string{"--cell", strings.Join(c.addresses, ",")}, c.certs.flags(api.Converter), flags)...)
	server.Restart()
	return server
}

// direct connects to one replica, past the network and the library.
func (c *cell) direct(replica *rig.Server) (*grpc.ClientConn, error) {
	transport := insecure.NewCredentials()
	if secure, err := c.certs.admin(); err != nil {
		return nil, err
	} else if secure != nil {
		transport = credentials.NewTLS(secure())
	}
	return grpc.NewClient("passthrough:///"+replica.Addr("port"), grpc.WithTransportCredentials(transport), grpc.WithNoProxy())
}

func (c *cell) locate(ctx context.Context, replica *rig.Server, request *chubbyv1.LocateRequest) (*chubbyv1.LocateResponse, error) {
	conn, err := c.direct(replica)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	return chubbyv1.NewChubbyClient(conn).Locate(ctx, request)
}

// start starts those of the replicas that are not running.
func (c *cell) start(replicas ...*rig.Server) {
	for _, replica := range replicas {
		if !replica.Running() {
			c.noStalls = c.disks[replica].Attach(replica.Start)
		}
	}
}

// disk returns a replica's disk, for a test that cannot do without stalling it.
func (c *cell) disk(replica *rig.Server) *disk.Disk {
	c.t.Helper()
	if c.noStalls != nil {
		testenv.Missing(c.t, c.noStalls.Error())
	}
	return c.disks[replica]
}

func (c *cell) resumeDisks() {
	for _, d := range c.disks {
		d.Resume()
	}
}

// restore ends every fault of the servers and the network, and waits until all are ready.
func (c *cell) restore() {
	c.t.Helper()
	c.net.Heal()
	c.resumeDisks()
	c.start(c.allReplicas()...)
	for _, server := range c.servers() {
		if !server.Running() {
			server.Start()
		}
		server.Resume()
	}
	for _, server := range c.servers() {
		server.AwaitReady()
	}
}

func (c *cell) allReplicas() []*rig.Server { return slices.Concat(c.partitions...) }

func (c *cell) servers() []*rig.Server { return slices.Concat(c.allReplicas(), c.proxies) }

// term is one replica's time as master.
type term struct {
	*rig.Server
	epoch uint64
}

// master waits for a master that a quorum confirms.
func (c *cell) master() term {
	c.t.Helper()
	return c.masterAfter(term{})
}

// masterAfter waits for a term later than old.
func (c *cell) masterAfter(old term) (found term) {
	c.t.Helper()
	// Questions stay open until the end, since a paused replica never answers and a busy one answers late.
	ctx, cancel := context.WithTimeout(c.t.Context(), testenv.Patience)
	defer cancel()
	terms := make(chan term, len(c.replicas))
	for _, replica := range c.replicas {
		go func() {
			for ctx.Err() == nil {
				if reply, _ := c.locate(ctx, replica, &chubbyv1.LocateRequest{}); reply.GetIsMaster() && reply.GetEpoch() > old.epoch {
					terms <- term{replica, reply.GetEpoch()}
					return
				}
				time.Sleep(50 * time.Millisecond)
			}
		}()
	}
	select {
	case found = <-terms:
	case <-ctx.Done():
		c.t.Fatalf("no master after epoch %d in %v", old.epoch, testenv.Patience)
	}
	return found
}

// except returns the other replicas.
func (c *cell) except(replicas ...*rig.Server) []*rig.Server {
	return slices.DeleteFunc(slices.Clone(c.replicas), func(r *rig.Server) bool { return slices.Contains(replicas, r) })
}

func names(replicas ...*rig.Server) (names []string) {
	for _, replica := range replicas {
		names = append(names, replica.Name)
	}
	return names
}

// cutOff parts a client's node from every replica and proxy, with no word to either side.
func (c *cell) cutOff(node string) { c.net.Partition([]string{node}, names(c.servers()...)) }

// requireEqualHashes waits until all replicas are at one revision, and compares what they store.
func (c *cell) requireEqualHashes() {
	c.t.Helper()
	testenv.Eventually(c.t, func() error {
		hashes := map[int64]uint64{}
		for _, replica := range c.replicas {
			reply, err := c.locate(patient(c.t), replica, &chubbyv1.LocateRequest{WantHash: true})
			if err != nil {
				return err
			}
			revision := reply.GetHashRevision()
			if revision == 0 {
				return errors.New(replica.Name + " gives no hash")
			}
			if other, seen := hashes[revision]; seen && other != reply.GetHash() {
				c.t.Fatalf("at revision %d, %s has the hash %x and another replica %x", revision, replica.Name, reply.GetHash(), other)
			}
			hashes[revision] = reply.GetHash()
		}
		if len(hashes) > 1 {
			return fmt.Errorf("the replicas are at different revisions: %v", hashes)
		}
		return nil
	})
}

// patient returns a context for a call that must succeed.
func patient(t *testing.T) context.Context { return within(t, testenv.Patience) }

func within(t *testing.T, limit time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	t.Cleanup(cancel)
	return ctx
}
