package repair

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

func TestAllFiveAreReplacedUnderLoad(t *testing.T) {
	t.Parallel()
	s := startSite(t, 5)
	founders := slices.Clone(s.Replicas)
	s.ctl("member", "move-master", "r1")
	finish := s.startLoad()
	s.refused(2, "at most 5 members", "member", "add", entry(s.spare("r6")))
	for i, old := range founders[1:] {
		s.replace(old, fmt.Sprint("new", i+2))
		requireExit(t, old, "removed from its cell")
	}
	// The clients have had no cause to look for a master since all the others that they knew went.
	founders[0].Kill()
	s.replace(founders[0], "new1")
	finish()
	s.ctl("verify")
}

func TestRunbookLostReplica(t *testing.T) {
	t.Parallel()
	s := startSecureSite(t)
	r1, r2, r3 := s.Replicas[0], s.Replicas[1], s.Replicas[2]
	s.ctl("member", "move-master", "r1")
	finish := s.startLoad()

	r3.Kill()
	check(t, os.RemoveAll(r3.DataDir))
	r3.Start()
	requireExit(t, r3, "cannot rejoin without its data")
	if m := s.member("r3"); m.State != "down" {
		t.Fatalf("the lost replica is listed as %+v", m)
	}
	s.refused(6, "r3 is down", "member", "wait", "--timeout", "0")
	s.refused(6, "no checksum came from r3", "verify")
	s.refused(4, "would lose the quorum", "member", "remove", "r2", "--yes")
	s.refused(4, "would lose the quorum", "member", "replace", "r2", entry(r2), "--yes")
	s.refused(4, "down or behind", "member", "move-master", "r3")
	s.refused(4, "already has that name", "member", "replace", "r3", entry(r2), "--yes")
	s.refused(3, "it has r1, r2, r3", "member", "remove", "r9", "--yes")
	s.refused(2, "that the other replicas can dial", "member", "add", "r4=0.0.0.0")
	s.refused(2, "will be removed for good", "member", "remove", "r3") // Nobody answers the question.
	s.replaceInPlace(r3)

	// A replacement of the master is finished by its successors, even after a restart of the whole cell.
	spare := s.spare("r4")
	replace := s.command("member", "replace", "r1", entry(spare))
	replace.Stdin = "y\n"
	if hint := rig.Output(t, replace); !strings.HasPrefix(hint, "chubbyd replica --join --name r4 ") {
		t.Errorf("the command to start the replica is %q", hint)
	}
	s.refused(4, "one at a time", "member", "add", "r5=127.0.0.1:1")
	s.refused(4, "it is a learner", "member", "move-master", "r4")
	for _, replica := range []*rig.Server{r1, r2, r3} {
		replica.Kill()
	}
	s.Start()
	s.ctl("member", "move-master", "r1")
	spare.Start()
	s.swap(r1, spare)
	s.settle()
	requireExit(t, r1, "removed from its cell")
	r1.Start()
	requireExit(t, r1, "removed from its cell")
	finish()
	s.ctl("verify")
	for _, entry := range []string{"member_added principal=admin", `member_promoted principal=""`, "member_removed principal=admin"} {
		if !strings.Contains(r1.Stderr()+r2.Stderr()+r3.Stderr()+spare.Stderr(), "action="+entry) {
			t.Errorf("the audit log lacks %s", entry)
		}
	}
}

func TestALoneReplicaGrowsAndGivesWay(t *testing.T) {
	t.Parallel()
	first := startSite(t, 1)
	first.ctl("put", "/ls/local/kept", "x")
	first.refused(4, "only voter", "member", "remove", "r1", "--yes")
	first.Replicas[0].Terminate()
	s := newSite(t, 1) // On other ports, which the cell has yet to learn.
	r1 := s.Replicas[0]
	r1.Args = append(r1.Args, "--data", first.Replicas[0].DataDir)
	s.Start()

	r2 := s.spare("r2")
	s.ctl("member", "add", entry(r2))
	args := slices.Clone(r2.Args)
	r2.Args = append(r2.Args, "--cell-name", "other")
	r2.Start()
	awaitLog(t, r2, `is not named \"other\"`)
	if code := r2.Terminate(); code != 0 {
		t.Errorf("a spare that is stopped exits with %d", code)
	}
	r2.Args = args
	r2.Start()
	s.Replicas = append(s.Replicas, r2)
	s.settle()

	// Without --join it would found a second cell.
	r3 := s.spare("r3")
	r3.Args = slices.DeleteFunc(r3.Args, func(arg string) bool { return arg == "--join" })
	r3.Start()
	requireExit(t, r3, "another cell than this one would found")
	s.ctl("member", "add", entry(r3))
	r3.Start()
	s.Replicas = append(s.Replicas, r3)
	s.settle()

	r1.Terminate()
	r1.Start()
	requireExit(t, r1, "would found a second cell")
	r1.Args = append(r1.Args, "--join", "--members", entry(r2))
	r1.Restart()
	s.ctl("member", "move-master", "r1")
	s.ctl("member", "remove", "r1", "--yes")
	s.ctl("member", "remove", "r2", "--yes")
	s.Replicas = s.Replicas[2:]
	r3.Restart()
	s.settle()
	s.requireFile("/ls/local/kept", "x")
}

func TestTheMasterReplacesALongDeadReplicaWithAListedSpare(t *testing.T) {
	t.Parallel()
	s := newSite(t, 3)
	spare := s.spare("spare")
	for _, replica := range s.Replicas { // The hosts file answers for localhost, as DNS would for a cell's name.
		replica.Args = append(replica.Args, "--replace-from", fmt.Sprint("localhost:", spare.Port("peer-port")), "--replace-after", "2s")
	}
	s.Start()
	s.ctl("put", "/ls/local/kept", "x")
	dead := s.Replicas[2]
	dead.Kill()
	testenv.Eventually(t, func() error {
		if !strings.Contains(s.Replicas[0].Stderr()+s.Replicas[1].Stderr(), "no spare waits") {
			return errors.New("no master has looked for a spare")
		}
		return nil
	})
	if m := s.member(dead.Name); m.State != "down" {
		t.Fatalf("with no spare, the dead replica is listed as %+v", m)
	}
	spare.Start()
	s.swap(dead, spare)
	s.settle()
	s.ctl("member", "move-master", "spare")
	s.requireFile("/ls/local/kept", "x")
}
