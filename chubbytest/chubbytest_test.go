package chubbytest_test

import (
	"testing"

	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
)

func TestAFileAndALockOutliveEachMaster(t *testing.T) {
	const path = "/ls/local/file"
	cell := chubbytest.StartReplicas(t, 3)
	c := cell.Client(t)
	handle, err := c.Open(t.Context(), path, client.OpenOptions{Write: true, Create: client.MustCreate})
	if err != nil {
		t.Fatal(err)
	}
	sequencer, err := handle.Acquire(t.Context(), client.LockOptions{Contents: []byte("kept")})
	if err != nil {
		t.Fatal(err)
	}
	for range 2 {
		master := cell.Master()
		cell.Stop(master)
		if next := cell.Master(); next == master {
			t.Fatalf("replica %d is still the master after it stopped", master)
		}
		cell.Restart(master)
		other := cell.Client(t)
		if file, err := other.ReadFile(t.Context(), path); err != nil || file.Contents != "kept" {
			t.Fatalf("read %q, %v", file.Contents, err)
		}
		if valid, err := other.CheckSequencer(t.Context(), sequencer); err != nil || !valid {
			t.Fatalf("the sequencer is valid: %v, %v", valid, err)
		}
	}
}
