package repair

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

// restoreCommand has the replica's own settings.
func restoreCommand(replica *rig.Server, from string) rig.Command {
	command := replica.Command
	command.Args = slices.Concat([]string{"restore", "--from", from}, replica.Args[1:])
	return command
}

func (s *site) restore(from string) {
	s.t.Helper()
	for _, replica := range s.Replicas {
		rig.Output(s.t, restoreCommand(replica, from))
	}
	s.Start()
}

// issued is the numbers that one path has been given: instance, version, fence, and the three generations.
type issued [6]uint64

// use writes, locks and changes the ACL names of a file, and leaves its lock held.
func use(t *testing.T, c *client.Client, path string) (client.Handle, api.Sequencer, issued) {
	t.Helper()
	handle := must(c.Open(patient(t), path, client.OpenOptions{Write: true, ChangeACL: true, Create: client.MayCreate}))
	sequencer := must(handle.TryAcquire(patient(t), client.LockOptions{Contents: []byte("used")}))
	stat := must(handle.SetACL(patient(t), client.ACL{Change: api.Admins}))
	return handle, sequencer, issued{stat.Instance, stat.Version, must(sequencer.Hold()).Fence, stat.ContentGeneration, stat.LockGeneration, stat.ACLGeneration}
}

func TestRunbookRestore(t *testing.T) {
	t.Parallel()
	const older, newer = api.Root + "/older", api.Root + "/newer"
	s := startSite(t, 1, "--cell-name", "prod")
	c := s.client(client.Config{})
	token := strings.TrimSpace(s.ctl("user", "add", "alice"))
	s.ctl("quota", "set", "/ls/local/app", "--nodes", "12")
	large := bytes.Repeat([]byte{0, 0xff, '\r', '\n'}, api.MaxFileSize/4)
	for _, name := range strings.Split("abcdefghijkl", "") { // More than one message, and more than one batch.
		must(c.Commit(patient(t), client.Transaction{Do: []client.Operation{{Path: api.Root + "/app/" + name, Contents: large}}, Parents: true}))
	}
	must(c.Open(patient(t), api.Root+"/run/alive", client.OpenOptions{Create: client.MustCreate, Ephemeral: true, Parents: true}))
	handle, sequencer, _ := use(t, c, older)

	file := filepath.Join(t.TempDir(), "cell.backup")
	s.ctl("backup", file)
	s.refused(2, "exists, and will be replaced", "backup", file)
	s.refused(1, "no backup was written", "backup", filepath.Join(file+".absent", "x"))
	s.ctl("backup", "--check", file)

	// The cell goes on, and issues numbers that the backup cannot know.
	check(t, handle.Release(patient(t)))
	last, sequencers, handles := map[string]issued{}, []api.Sequencer{sequencer}, []client.Handle{}
	goOn := func(c *client.Client) {
		for _, path := range []string{older, newer} {
			handle, sequencer, now := use(t, c, path)
			for i := range now {
				if now[i] <= last[path][i] {
					t.Errorf("%s was given %v, after %v", path, now, last[path])
				}
			}
			last[path], sequencers, handles = now, append(sequencers, sequencer), append(handles, handle)
		}
	}
	goOn(c)

	replica := s.Replicas[0]
	replica.Kill()
	requireFailure(t, restoreCommand(replica, file), 1, "never overwrites")
	check(t, os.Rename(replica.DataDir, filepath.Join(t.TempDir(), "old")))
	whole := must(os.ReadFile(file))
	flipped := slices.Clone(whole)
	flipped[len(whole)/2] ^= 1
	for phrase, contents := range map[string][]byte{"checksum": flipped, "cut short": whole[:len(whole)-1], "not a Chubby backup": []byte("text\n")} {
		check(t, os.WriteFile(file+".bad", contents, 0o600))
		s.refused(2, phrase, "backup", "--check", file+".bad")
		requireFailure(t, restoreCommand(replica, file+".bad"), 1, phrase)
		if _, err := os.Stat(replica.DataDir); !os.IsNotExist(err) {
			t.Fatalf("a refused restore has left its directory: %v", err)
		}
	}

	// At the old address, where the old client finds it.
	s.restore(file)
	testenv.Receive(t, handles[0].Held().Done())
	requireKind(t, errOf(handles[0].SetContents(patient(t), nil)), api.ErrSessionExpired)
	requireRestored := func(s *site, c *client.Client) {
		requireKind(t, errOf(c.Stat(patient(t), newer)), api.ErrNotFound)
		requireKind(t, errOf(c.Stat(patient(t), api.Root+"/run/alive")), api.ErrNotFound)
		for _, sequencer := range sequencers {
			if must(c.CheckSequencer(patient(t), sequencer)) {
				t.Errorf("%s is valid after the restore", sequencer)
			}
		}
		if stat := must(c.Stat(patient(t), older)); stat.Holders != 0 || stat.ACL.Change != api.Admins {
			t.Errorf("the locked file is restored as %+v", stat)
		}
		s.requireFile("/ls/prod/app/l", string(large))
		s.refused(2, "quota", "put", "/ls/local/app/more", "x")
		if who := s.ctl("whoami", "--token", token); who != "alice\n" {
			t.Errorf("the token is that of %q", who)
		}
		goOn(c)
	}
	requireRestored(s, c)
	replica.Kill()

	// The same backup again, which knows nothing of the first restoration either.
	s = newSite(t, 3, "--cell-name", "prod")
	rig.Output(t, restoreCommand(s.Replicas[0], file))
	s.Replicas[0].Start()
	awaitLog(t, s.Replicas[0], "serving")
	s.Replicas[1].Start()
	requireExit(t, s.Replicas[1], "another cell than this one would found")
	for _, replica := range s.Replicas[1:] {
		check(t, os.RemoveAll(replica.DataDir))
		rig.Output(t, restoreCommand(replica, file))
	}
	s.Start()
	c = s.client(client.Config{})
	requireRestored(s, c)
	s.ctl("member", "move-master")
	s.ctl("verify")
	if stat := must(c.WriteFile(patient(t), api.Root+"/newest", nil)); stat.ContentGeneration <= last[newer][3]-10 {
		t.Errorf("after a fail-over, a new file has the generation %d", stat.ContentGeneration)
	}
	for _, replica := range s.Replicas {
		if copies := must(filepath.Glob(filepath.Join(replica.DataDir, "*.backup"))); len(copies) > 0 {
			t.Errorf("%s still keeps %q", replica.Name, copies)
		}
	}
}

func TestRunbookLostQuorum(t *testing.T) {
	t.Parallel()
	s := startSite(t, 3)
	survivor := s.Replicas[0]
	s.Replicas[2].Kill() // So that the survivor is in every quorum.
	c := s.client(client.Config{CacheBytes: client.NoCache})
	_, sequencer, before := use(t, c, api.Root+"/lock")
	file := filepath.Join(t.TempDir(), "salvaged.backup")
	salvage := chubbyd(t, "salvage", "--data", survivor.DataDir, "--to", file)
	requireFailure(t, salvage, 1, "locked")
	must(c.WriteFile(patient(t), api.Root+"/last", []byte("acknowledged")))
	s.Replicas[1].Kill()
	survivor.Kill()

	rig.Output(t, salvage)
	requireFailure(t, salvage, 1, "never overwritten")
	requireFailure(t, restoreCommand(s.Replicas[1], survivor.DataDir), 1, "chubbyd salvage")
	for _, replica := range s.Replicas {
		check(t, os.Rename(replica.DataDir, filepath.Join(t.TempDir(), "old")))
	}
	s.restore(file)
	s.settle()
	s.requireFile("/ls/local/last", "acknowledged")
	s.refused(4, "", "sequencer", "check", string(sequencer))
	if _, _, after := use(t, s.client(client.Config{}), api.Root+"/lock"); after[2] <= before[2] {
		t.Errorf("the fence %d follows %d", after[2], before[2])
	}
}
