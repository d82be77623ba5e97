package partitions

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

func TestCallsGoOnWithoutAPartitionThatTheyDoNotNeed(t *testing.T) {
	t.Parallel()
	// Partition 0 has the root's children, and 2 the ACL files and users.
	for _, down := range []int{0, 2} {
		t.Run(fmt.Sprint("partition ", down), func(t *testing.T) {
			t.Parallel()
			cell := start(t, 3)
			setUp, lost, kept := cell.Client(client.Config{CacheBytes: client.NoCache}), directoryIn(api.Root, down), directoryIn(api.Root, 1)
			token := must(setUp.Admin().AddUser(patient(t), "alice"))
			for _, directory := range []string{lost, kept} {
				check(t, setUp.Mkdir(patient(t), directory))
				must(setUp.WriteFile(patient(t), directory+"/f", []byte("before")))
			}
			setUp.Close()
			cell.Replicas[down].Kill()

			proxy := cell.Partitions[1].Converter("proxy")
			for _, address := range []string{cell.Replicas[1].Addr("port"), proxy.Addr("port")} {
				c := cell.Client(client.Config{Addresses: []string{address}, Token: token})
				value := must(c.Watch(patient(t), kept+"/f"))
				_, _, changed := value.Get()
				h := must(c.Open(patient(t), kept+"/lock", client.OpenOptions{Write: true, Create: client.MayCreate}))
				sequencer := must(h.Acquire(patient(t), client.LockOptions{}))
				must(c.Commit(patient(t), client.Transaction{Sequencers: []api.Sequencer{sequencer}, Do: []client.Operation{{Path: kept + "/f", Contents: []byte(address)}}}))
				testenv.Receive(t, changed)
				reads(t, c, kept+"/f", address)
				if n := must(c.ReadDir(patient(t), kept)).Len(); n != 2 {
					t.Errorf("the listing has %d children", n)
				}
				brief, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
				refused(t, errOf(c.ReadFile(brief, lost+"/f")), api.ErrUnavailable, fmt.Sprint("partition ", down))
				cancel()
				check(t, value.Close())
				c.Close()
			}
			cell.Ctl("lock", kept+"/lock", "--", "true")
			contains(t, cell.Ctl("status"), "unavailable", "1/p1r1")

			cell.Replicas[down].Restart()
			reads(t, cell.Client(client.Config{Addresses: []string{proxy.Addr("port")}}), lost+"/f", "before")
		})
	}
}

func TestWhatNeedsAPartitionWaitsForIt(t *testing.T) {
	t.Parallel()
	cell, ctx := start(t, 3), patient(t)
	c, directory := cell.Client(client.Config{}), directoryIn(api.Root, 1)
	h := must(c.Open(ctx, directory, client.OpenOptions{Create: client.MustCreate, Directory: true, Ephemeral: true}))
	must(c.WriteFile(ctx, directory+"/f", nil))
	empty := directoryIn(api.KVDir, 1)
	check(t, c.Mkdir(ctx, empty))
	check(t, c.Remove(ctx, directory+"/f"))
	cell.Replicas[1].Kill()

	h.Close(ctx)
	added := make(chan error)
	go func() { added <- errOf(c.Admin().AddUser(ctx, "alice")) }()
	refused(t, c.Remove(ctx, empty), api.ErrUnavailable, "needs partition 1")
	if result := cell.TryCtl("backup", filepath.Join(t.TempDir(), "backup")); result.Code != 6 || !strings.Contains(result.Stderr, "partition 1") {
		t.Errorf("backup gives %+v", result)
	}
	must(c.Stat(ctx, directory)) // It may have children, for all that its partition knows.
	must(c.Open(ctx, api.ACLDir+"/"+api.Admins, client.OpenOptions{Write: true}))
	select {
	case err := <-added:
		t.Fatalf("adding a user was answered before every partition knew of it: %v", err)
	default:
	}

	cell.Replicas[1].Restart()
	check(t, testenv.Receive(t, added))
	check(t, c.Remove(patient(t), empty))
	testenv.Eventually(t, func() error {
		if _, err := c.Stat(patient(t), directory); !errors.Is(err, api.ErrNotFound) {
			return fmt.Errorf("the ephemeral directory is still there: %w", err)
		}
		return nil
	})
}
