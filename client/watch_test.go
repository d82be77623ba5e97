package client_test

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
	"github.com/chubby/chubby/internal/testrelay"
)

// awaitValue takes "absent" for a file that does not exist. It does not poll, so it tests the channel too.
func awaitValue(t *testing.T, value *client.Value, want string) {
	t.Helper()
	for {
		got, exists, changed := value.Get()
		if exists && got.Contents == want || !exists && want == "absent" && got == (client.File{}) {
			return
		}
		testenv.Receive(t, changed)
	}
}

// overflowHistory writes more than the cell keeps for followers to resume from.
func (f *fixture) overflowHistory() {
	f.Helper()
	for range 33 {
		f.write(api.Root+"/filler", strings.Repeat("x", api.MaxFileSize))
	}
}

func TestAValueHoldsStillInAnOutageAndCatchesUp(t *testing.T) {
	f := start(t)
	c := f.subject(client.Config{})
	ctx, cancel := context.WithCancel(f.ctx)
	value := must(c.Watch(ctx, file))(t)
	cancel()
	awaitValue(t, value, "absent")
	f.write(file, "1")
	awaitValue(t, value, "1")

	c.cut()
	f.write(file, "2")
	awaitValue(t, value, "1")
	refused(t, errOf(c.Watch(f.briefly(), file)), api.ErrUnavailable, "unavailable")
	f.cell.Restart(0)
	c.network.Heal()
	awaitValue(t, value, "2")

	check(t, f.other.Remove(f.ctx, file))
	awaitValue(t, value, "absent")
	check(t, value.Close())
	testenv.Receive(t, value.Done())
	refused(t, errOf(c.Watch(f.ctx, "file")), api.ErrInvalid, "/ls/")
}

func TestAFollowerThatFellBehindGetsWhatDiffers(t *testing.T) {
	f := startAlone(t)
	for _, name := range []string{"same", "written", "replaced", "gone/child"} {
		f.write(site+"/"+name, "old")
	}
	c, updates, connected := f.subject(client.Config{}), make(chan client.Update, 10), make(chan bool, 100)
	f.running(func(ctx context.Context) error {
		return c.Follow(ctx, site, client.FollowOptions{OnConnection: func(up bool) { connected <- up }}, func(update client.Update) error {
			updates <- update
			return nil
		})
	})
	equal(t, "the snapshot's nodes", len(testenv.Receive(t, updates).Changes), 6)
	equal(t, "connected", testenv.Receive(t, connected), true)
	gone, replaced := must(c.Watch(f.ctx, site+"/gone/child"))(t), must(c.Watch(f.ctx, site+"/replaced"))(t)

	c.cut()
	equal(t, "connected in a silent outage", testenv.Receive(t, connected), false)
	for _, name := range []string{"replaced", "gone/child", "gone"} {
		check(t, f.other.Remove(f.ctx, site+"/"+name))
	}
	for _, name := range []string{"written", "replaced", "added"} {
		f.write(site+"/"+name, "new")
	}
	f.overflowHistory()
	c.network.Heal()

	update := testenv.Receive(t, updates)
	var changes []string
	for _, change := range update.Changes {
		changes = append(changes, fmt.Sprint(strings.TrimPrefix(change.Path, site), " ", change.Deleted, change.Created, change.Written, " ", change.Contents))
	}
	equal(t, "Skipped and Reset", []bool{update.Skipped, update.Reset}, []bool{true, false})
	equal(t, "the changes: deleted, created, written", changes, []string{
		"/replaced true false false ", "/gone/child true false false ", "/gone true false false ",
		"/added false true true new", "/replaced false true true new", "/written false false true new",
	})
	equal(t, "connected", testenv.Receive(t, connected), true)
	awaitValue(t, gone, "absent")
	awaitValue(t, replaced, "new")
}

func TestAnInterruptedSnapshotStartsAgain(t *testing.T) {
	const files = 28 // More than the connection's window, so the rest is still to be sent.
	f := startAlone(t)
	for i := range files {
		f.write(fmt.Sprint(site, "/", i), strings.Repeat("x", api.MaxFileSize))
	}
	network := testrelay.Listen(t)
	c := f.cell.ClientWith(t, client.Config{Dial: network.Dial})
	resets, nodes := 0, 0
	err := c.Follow(f.ctx, site, client.FollowOptions{}, func(update client.Update) error {
		if update.Reset {
			if resets, nodes = resets+1, 0; resets == 1 {
				network.Drop()
			}
		}
		if nodes += len(update.Changes); update.More {
			return nil
		}
		return api.ErrCanceled
	})
	equal(t, "the result", err, error(api.ErrCanceled))
	equal(t, "the nodes since the last Reset", nodes, files+1)
	equal(t, "the snapshot started again", resets > 1, true)
}
