package partitions

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/internal/rig"
)

func refusesToStart(t *testing.T, replica *rig.Server, cause string, flags ...string) {
	t.Helper()
	command := replica.Command
	command.Args = slices.Concat(command.Args, flags)
	if result := rig.Run(t, command); result.Code == 0 || !strings.Contains(result.Stderr, cause) {
		t.Errorf("with %q the replica gives %+v, want %q", flags, result, cause)
	}
}

func TestAnotherLayoutIsRefusedAtStart(t *testing.T) {
	t.Parallel()
	cell := start(t, 2)
	first, second := cell.Replicas[0], cell.Replicas[1]
	second.Kill()
	three := []string{"--partitions", "2=" + rig.Host + ":" + fmt.Sprint(rig.Port(t))}
	refusesToStart(t, second, `belongs to cell "local, partition 1 of 2", not "local, partition 1 of 3"`, three...)
	refusesToStart(t, second, `not "local, partition 0 of 2"`, "--partition", "0")
	refusesToStart(t, second, first.Addr("port")+` serves cell "local, partition 0 of 2"`, append(three, "--data", t.TempDir())...)
	refusesToStart(t, second, "--partition 2 is not in --partitions", "--partition", "2")
	refusesToStart(t, second, "no address for 2", "--partitions", "3="+rig.Host)
	whole := rig.NewServer(t, "replica", "--name", second.Name, "--members", second.Name+"="+second.Addr("peer-port"), "--data", second.DataDir)
	refusesToStart(t, whole, `belongs to cell "local, partition 1 of 2", not "local"`)
	second.Restart()
	contains(t, cell.Ctl("verify"), "0/p0r1", "1/p1r1")
	contains(t, cell.TryCtl("member", "list").Stderr, "--partition")
	contains(t, cell.Ctl("member", "list", "--partition", "1"), "p1r1")
}

// restored founds a cell of so many partitions from a backup.
func restored(t *testing.T, backup string, partitions int) *rig.Cell {
	t.Helper()
	cell := rig.NewCell(t, 1, rig.Options{})
	if partitions > 1 {
		cell = rig.NewPartitioned(t, partitions, 1, rig.Options{})
	}
	for _, replica := range cell.Replicas {
		rig.Output(t, rig.Command{Path: replica.Path, Args: slices.Concat([]string{"restore", "--from", backup}, replica.Args[1:])})
	}
	cell.Start()
	return cell
}

func TestABackupMovesACellToAnotherNumberOfPartitions(t *testing.T) {
	t.Parallel()
	cell := rig.Replicas(t, 1, rig.Options{})
	token := strings.TrimSpace(cell.Ctl("user", "add", "alice"))
	cell.Ctl("put", api.ACLDir+"/team", "alice")
	c := cell.Client(client.Config{CacheBytes: client.NoCache})
	check(t, c.Admin().SetQuota(patient(t), &chubbyv1.Quota{Path: api.Root + "/app", Limits: &chubbyv1.Amounts{Bytes: 1000}}))
	must(c.Open(patient(t), api.Root+"/app", client.OpenOptions{Write: true, Create: client.MustCreate, Directory: true, ACL: client.ACL{Read: "team"}}))
	var files []string
	for i := range 12 {
		files = append(files, fmt.Sprint(api.Root, "/app/", i%4, "/", i, "/file"))
		must(c.Commit(patient(t), client.Transaction{Parents: true, Do: []client.Operation{{Path: files[i], Contents: []byte(files[i])}}}))
	}

	var fence uint64
	for step, partitions := range []int{3, 2, 1} {
		backup := filepath.Join(t.TempDir(), "backup")
		if step != 2 {
			cell.Ctl("backup", backup)
		}
		salvage := []string{"salvage", "--to", backup}
		for _, replica := range cell.Replicas {
			replica.Terminate()
			salvage = append(salvage, "--data", replica.DataDir)
		}
		if step == 2 {
			contains(t, rig.Run(t, rig.Command{Path: rig.Binary(t, "chubbyd"), Args: salvage[:5]}).Stderr, "one directory of each partition")
			contains(t, rig.Output(t, rig.Command{Path: rig.Binary(t, "chubbyd"), Args: salvage}), "Partition 1 is in epoch")
		}

		cell = restored(t, backup, partitions)
		alice, admin := cell.Client(client.Config{Token: token, CacheBytes: client.NoCache}), cell.Client(client.Config{CacheBytes: client.NoCache})
		for _, file := range files {
			reads(t, alice, file, file)
			refused(t, errOf(admin.ReadFile(patient(t), file)), api.ErrPermission, `"team"`)
		}
		refused(t, errOf(alice.WriteFile(patient(t), files[0], make([]byte, 800))), api.ErrNoSpace, "quota of 1000 bytes")
		sequencer := must(must(alice.Open(patient(t), files[1], client.OpenOptions{Write: true})).Acquire(patient(t), client.LockOptions{}))
		if hold := must(sequencer.Hold()); hold.Fence <= fence {
			t.Errorf("on %d partitions the fence is %d, after %d", partitions, hold.Fence, fence)
		} else {
			fence = hold.Fence
		}
		alice.Close()
	}
}
