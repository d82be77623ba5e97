package repair

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

const (
	sound  = "contents that the disk is about to spoil"
	rotten = "contents that the disk is about to spoiL"
)

// spoil flips a bit of a file's contents in the replica's database, and starts it again.
func (s *site) spoil(replica *rig.Server) {
	s.t.Helper()
	s.settle() // It has the file.
	replica.Terminate()
	path := filepath.Join(replica.DataDir, "etcd", "member", "snap", "db")
	database := must(os.ReadFile(path))
	if !bytes.Contains(database, []byte(sound)) {
		s.t.Fatal("the database does not have the contents")
	}
	check(s.t, os.WriteFile(path, bytes.ReplaceAll(database, []byte(sound), []byte(rotten)), 0o600))
	replica.Start()
}

func TestRunbookDivergedReplica(t *testing.T) {
	t.Parallel()
	s := startSite(t, 3, "--verify-every", "0")
	s.ctl("put", "/ls/local/file", sound)
	s.ctl("verify")
	r1, r3 := s.Replicas[0], s.Replicas[2]
	s.spoil(r3)
	s.settle()
	s.ctl("member", "move-master", "r3") // The worst case: it is the master that must find itself out.

	result := s.refused(1, "the data of r3 differs", "verify")
	if !regexp.MustCompile(`(?s)r1 +agrees.*r2 +agrees.*r3 +diverged`).MatchString(result.Stdout) {
		t.Errorf("verify prints\n%s", result.Stdout)
	}
	testenv.Eventually(t, func() error {
		if m := s.member("r3"); m.Role != "follower" || m.State != "diverged" {
			return fmt.Errorf("it is listed as %+v", m)
		}
		return nil
	})
	s.refused(4, "diverged", "member", "move-master", "r3")
	if page, err := r3.Health("/readyz"); err == nil || !strings.Contains(page, "differs") {
		t.Errorf("its readiness is %q, %v", page, err)
	}

	// Only r3 has the end of the log, so raft must elect it. It still does not become master.
	s.ctl("member", "move-master", "r2")
	terms := strings.Count(r3.Stderr(), "became master")
	r1.Kill()
	s.ctl("put", "/ls/local/later", "x")
	s.Replicas[1].Kill()
	r3.Kill()
	r3.Start()
	r1.Start()
	s.requireFile("/ls/local/file", sound)
	s.requireFile("/ls/local/later", "x")
	if strings.Count(r3.Stderr(), "became master") != terms {
		t.Error("the diverged replica has been master again")
	}
	s.refused(1, "no checksum has a majority", "verify")

	s.Replicas[1].Restart()
	r3.Terminate()
	s.replaceInPlace(r3)
	s.ctl("verify")
	s.ctl("member", "move-master", "r3")
	s.requireFile("/ls/local/file", sound)
}

func TestTheScheduleDefragmentsFollowersAndFindsDivergence(t *testing.T) {
	t.Parallel()
	const files = 198 // 50 MiB
	s := startSite(t, 3, "--verify-every", "0")
	c := s.client(client.Config{CacheBytes: client.NoCache})
	fill := func(files, size, together int) {
		var all []client.Operation
		for i := range files {
			all = append(all, client.Operation{Path: fmt.Sprint(api.Root, "/file", i), Contents: make([]byte, size)})
		}
		for some := range slices.Chunk(all, together) {
			must(c.Commit(patient(t), client.Transaction{Do: some}))
		}
	}
	fill(files, api.MaxFileSize, 3)
	full := map[string]int64{}
	for _, m := range s.members("wait") {
		full[m.Name] = m.DatabaseBytes
	}
	fill(files, 0, files)
	for range 12 { // The old contents go only when the journal has moved on.
		fill(3, api.MaxFileSize, 3)
	}
	s.restartInTurn(func(replica *rig.Server) { replica.Args = append(replica.Args, "--verify-every", "1s") })
	testenv.Eventually(t, func() error {
		for _, m := range s.members("wait") {
			if m.Role == "follower" && m.DatabaseBytes >= full[m.Name] {
				return fmt.Errorf("a follower is listed as %+v, and had %d bytes when it was full", m, full[m.Name])
			}
		}
		return nil
	})

	s.ctl("put", "/ls/local/file", sound)
	s.spoil(s.Replicas[2])
	awaitLog(t, s.Replicas[2], "this replica will not be master")
}
