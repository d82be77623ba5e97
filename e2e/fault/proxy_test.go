package fault

import (
	"strings"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/fault/internal/network"
	"github.com/chubby/chubby/e2e/internal/rig"
)

// proxy starts a proxy on a named node, for the cell or else for the given parents.
// It returns the address that leads to it through the network. Upstream it is network.Stranger.
func (c *cell) proxy(node string, parents ...string) (*rig.Server, string) {
	c.t.Helper()
	if len(parents) == 0 {
		parents = c.addresses
	}
	flags := []string{"--cell", strings.Join(parents, ",")}
	server := rig.NewServer(c.t, "proxy", append(flags, c.certs.flags(api.Converter)...)...)
	server.Name = node
	server.Restart()
	c.proxies = append(c.proxies, server)
	return server, c.net.Serve(node, server.Addr("port"))
}

func (c *cell) clientAt(addresses []string, node string, config client.Config) *client.Client {
	c.t.Helper()
	connection, err := access{node, addresses, c.certs}.connect(config)
	check(c.t, err)
	c.t.Cleanup(connection.Close)
	return connection
}

// A client's lease is long enough to move in on a busy machine, and the test outlasts it.
const proxiedLease = 8 * time.Second

func TestClientsLeaveAFailedProxyWithAllThatTheyHold(t *testing.T) {
	t.Parallel()
	for name, failure := range map[string]struct {
		inject func(c *cell, first *rig.Server)
		toCell bool
	}{
		"killed, to another":   {inject: func(_ *cell, first *rig.Server) { first.Kill() }},
		"killed, to the cell":  {inject: func(_ *cell, first *rig.Server) { first.Kill() }, toCell: true},
		"paused, to another":   {inject: func(_ *cell, first *rig.Server) { first.Pause() }},
		"cut off, to the cell": {inject: func(c *cell, _ *rig.Server) { c.net.Partition([]string{network.Stranger}, names(c.replicas...)) }, toCell: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newCell(t, 1, *tlsFlag)
			c.restore()
			first, address := c.proxy("first")
			next := c.addresses[0]
			if !failure.toCell {
				_, next = c.proxy("second")
			}
			c.net.Partition([]string{"holder"}, []string{"second", "r1"})
			expired := make(chan client.SessionEvent, 1)
			holder := c.clientAt([]string{address, next}, "holder", client.Config{Lease: proxiedLease, OnSession: func(event client.SessionEvent) {
				if event.Kind == client.SessionExpired {
					expired <- event
				}
			}})
			const path = api.Root + "/held"
			handle, err := holder.Open(patient(t), path, client.OpenOptions{Write: true, Create: client.MustCreate, Ephemeral: true})
			check(t, err)
			sequencer, err := handle.Acquire(patient(t), client.LockOptions{})
			check(t, err)
			_, err = holder.ReadFile(patient(t), path)
			check(t, err)

			c.net.Heal()
			failure.inject(c, first)
			referee := c.uncached("referee")
			write(t, referee, path, "after the failure")
			// By now the first proxy takes the session to have lapsed, and says so if it can.
			time.Sleep(proxiedLease / 2)
			c.net.Heal()
			if first.Running() {
				first.Resume()
				first.AwaitReady()
			}
			time.Sleep(proxiedLease + time.Second)

			valid, err := referee.CheckSequencer(patient(t), sequencer)
			check(t, err)
			file, err := handle.GetContentsAndStat(patient(t))
			if !valid || err != nil || file.Contents != "after the failure" || len(expired) > 0 {
				t.Fatalf("the sequencer is valid: %v; the holder reads %q (%v)", valid, file.Contents, err)
			}
			check(t, handle.Release(patient(t)))
		})
	}
}

func TestAClientThatDiesBehindAProxyLosesItsLockOnTime(t *testing.T) {
	t.Parallel()
	c := newCell(t, 1, *tlsFlag)
	c.restore()
	_, parent := c.proxy("parent")
	_, child := c.proxy("child", parent)
	options := client.OpenOptions{Write: true, Create: client.MayCreate, LockDelay: client.NoLockDelay}
	held, err := c.clientAt([]string{child}, "holder", client.Config{Lease: proxiedLease}).Open(patient(t), api.Root+"/lock", options)
	check(t, err)
	_, err = held.Acquire(patient(t), client.LockOptions{})
	check(t, err)
	wanted, err := c.uncached("next").Open(patient(t), api.Root+"/lock", options)
	check(t, err)

	c.net.Partition([]string{"holder"}, []string{"child"})
	defer c.net.Heal()
	safeUntil := held.SafeUntil()
	_, err = wanted.Acquire(patient(t), client.LockOptions{})
	check(t, err)
	// If the proxies did not say so, the session would last for as long as they do.
	if late := time.Since(safeUntil); late < 0 || late > proxiedLease {
		t.Errorf("the lock moved %v after the holder's lease", late)
	}
}
