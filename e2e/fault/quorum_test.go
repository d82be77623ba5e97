package fault

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

// TestWithoutAQuorumCallsFailInTime leaves the master running and kills its peers.
func TestWithoutAQuorumCallsFailInTime(t *testing.T) {
	t.Parallel()
	c := startCell(t)
	const file, deadline = "/ls/local/file", 300 * time.Millisecond
	connection := c.uncached("client")
	handle := open(t, connection, file, client.OpenOptions{Contents: []byte("kept")})
	sequencer := acquire(t, handle, client.LockOptions{})
	master := c.master()
	for _, replica := range c.except(master.Server) {
		replica.Kill()
	}

	requireUnavailable := func(mayBeUnknown bool) {
		var calls sync.WaitGroup
		defer calls.Wait()
		for name, call := range map[string]func(context.Context) error{
			"read":  func(ctx context.Context) error { return errorOf(connection.ReadFile(ctx, file)) },
			"list":  func(ctx context.Context) error { return errorOf(connection.ReadDir(ctx, "/ls/local")) },
			"check": func(ctx context.Context) error { return errorOf(connection.CheckSequencer(ctx, sequencer)) },
			"write": func(ctx context.Context) error { return errorOf(connection.WriteFile(ctx, "/ls/local/other", nil)) },
		} {
			calls.Go(func() {
				start := time.Now()
				err := call(within(t, deadline))
				unknown := mayBeUnknown && name == "write" && errors.Is(err, api.ErrOutcomeUnknown)
				if took := time.Since(start); !errors.Is(err, api.ErrUnavailable) && !unknown || took > deadline+slack {
					t.Errorf("%s gives %v after %v", name, err, took)
				}
			})
		}
	}
	requireUnavailable(true) // The master has not noticed yet, and takes the write.
	testenv.Eventually(t, func() error {
		if _, err := master.Health("/readyz"); err == nil || connection.Connected() {
			return errors.New("the master has not stepped down")
		}
		return nil
	})
	requireUnavailable(false)

	c.restore()
	requireContents(t, connection, file, "kept")
	requireValid(t, connection, sequencer, true)
}

// TestStrandedClientReadsNothingStale keeps a caching client away from the
// master that takes a write: alone, or together with the master before.
func TestStrandedClientReadsNothingStale(t *testing.T) {
	t.Parallel()
	for name, strand := range map[string]func(*cell){
		"alone": func(c *cell) { c.cutOff("reader") },
		"with the old master": func(c *cell) {
			old := c.master()
			c.net.Partition([]string{"reader", old.Name}, names(c.except(old.Server)...))
			c.masterAfter(old)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := startCell(t)
			const file, absent = "/ls/local/dir/file", "/ls/local/dir/absent"
			var sessions counter[client.SessionEvent]
			reader, writer := c.client("reader", client.Config{Lease: 5 * time.Second, OnSession: sessions.note}), c.uncached("writer")
			check(t, writer.Mkdir(patient(t), "/ls/local/dir"))
			write(t, writer, file, "old")
			requireContents(t, reader, file, "old")
			requireKind(t, errorOf(reader.ReadFile(patient(t), absent)), api.ErrNotFound)
			check(t, errorOf(reader.ReadDir(patient(t), "/ls/local/dir")))

			strand(c)
			check(t, errorOf(writer.Commit(patient(t), client.Transaction{Do: []client.Operation{
				{Path: file, Contents: []byte("new")}, {Path: absent},
			}})))
			const brief = 100 * time.Millisecond
			requireKind(t, errorOf(reader.ReadFile(within(t, brief), file)), api.ErrUnavailable)
			requireKind(t, errorOf(reader.ReadFile(within(t, brief), absent)), api.ErrUnavailable)
			requireKind(t, errorOf(reader.ReadDir(within(t, brief), "/ls/local/dir")), api.ErrUnavailable)
			sessions.await(t, sessionEvent(client.SessionJeopardy), 1)

			c.restore()
			requireContents(t, reader, file, "new")
		})
	}
}
