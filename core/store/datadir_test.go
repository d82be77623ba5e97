package store

import (
	"context"
	"errors"
	"net"
	"os"
	"path/filepath"
	"testing"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/core/internal/record"
)

func plant(t *testing.T, dir, name, contents string) {
	t.Helper()
	check(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o700))
	check(t, os.WriteFile(filepath.Join(dir, name), []byte(contents), 0o600))
}

func TestAForeignDirectoryIsLeftAsItWas(t *testing.T) {
	t.Parallel()
	for file, named := range map[string]string{"thesis.txt": "thesis.txt", "member/snap/db": "member", "etcd/member/snap/db": "etcd"} {
		config := configs(t, 1)[0]
		plant(t, config.Dir, file, "precious")
		expectRefusal(t, config, config.Dir, "not Chubby's", named)
		if entries, err := os.ReadDir(config.Dir); err != nil || len(entries) != 1 {
			t.Fatalf("the directory now holds %v, %v", entries, err)
		}
	}
}

func TestAFileIsNoDataDirectory(t *testing.T) {
	t.Parallel()
	config := configs(t, 1)[0]
	plant(t, config.Dir, "", "precious")
	expectRefusal(t, config, config.Dir, "not a directory")
}

func TestANewVolumeOrAnInterruptedFirstStartWillDo(t *testing.T) {
	t.Parallel()
	config := configs(t, 1)[0]
	for _, name := range []string{"lost+found/1", lockFile, identityFile + ".new"} {
		plant(t, config.Dir, name, `{"form`)
	}
	_, values, _ := open(t, config).claim()
	expectValues(t, values, nil)
}

func TestANewerOrDamagedIdentityIsRefused(t *testing.T) {
	t.Parallel()
	for contents, cause := range map[string]string{
		`{"format": 999, "members": ["of another shape"]}`: "format 999",
		`{"format": 1, "cell": "te`:                        "damaged",
		`{}`:                                               "damaged",
		``:                                                 "damaged",
	} {
		config := configs(t, 1)[0]
		plant(t, config.Dir, identityFile, contents)
		expectRefusal(t, config, config.Dir, cause)
		if kept, err := os.ReadFile(filepath.Join(config.Dir, identityFile)); err != nil || string(kept) != contents {
			t.Fatalf("%q is now %q, %v", contents, kept, err)
		}
	}
}

func TestADirectoryServesOneReplicaOfOneCell(t *testing.T) {
	t.Parallel()
	own := configs(t, 1)[0]
	first := open(t, own)
	term, _, _ := first.claim()
	check(t, term.Commit(t.Context(), []*record.Record{set("k", "kept")}))
	moved := configs(t, 1)[0]
	moved.Dir = own.Dir
	expectRefusal(t, moved, own.Dir, "locked")
	check(t, term.Confirm(t.Context()))
	first.close()

	otherCell, three := own, configs(t, 3)
	otherCell.Cell, three[0].Dir, three[1].Dir = "other", own.Dir, own.Dir
	expectRefusal(t, otherCell, `cell "test", not "other"`)
	expectRefusal(t, three[1], `replica "r1", not "r2"`)
	expectRefusal(t, three[0], "founded with the members r1="+own.PeerListen)

	// No refusal has harmed the data or kept the lock, and a lone replica may change its ports.
	_, values, _ := open(t, moved).claim()
	expectValues(t, values, map[string]string{"k": "kept"})
}

func TestATakenPortLeavesTheDirectoryUsable(t *testing.T) {
	t.Parallel()
	config := configs(t, 1)[0]
	squatter, err := net.Listen("tcp", config.PeerListen)
	check(t, err)
	expectRefusal(t, config, config.PeerListen, "already in use")
	check(t, squatter.Close())
	open(t, config).claim()
}

func TestADamagedDatabaseIsAnErrorAndNoCrash(t *testing.T) {
	t.Parallel()
	config := configs(t, 1)[0]
	m := open(t, config)
	m.claim()
	m.close()
	plant(t, config.Dir, databaseFile, string(make([]byte, 1<<16)))
	expectRefusal(t, config, config.Dir, "damaged")
}

func TestAMasterWithANewerFormatIsFatal(t *testing.T) {
	t.Parallel()
	m := open(t, configs(t, 1)[0])
	term, _, _ := m.claim()
	newer, err := proto.Marshal(&record.Epoch{Number: term.Epoch + 1, Format: Format + 1})
	check(t, err)
	_, err = m.transact(t.Context(), term.claimedAt, []*pb.RequestOp{put(epochKey, newer)})
	check(t, err)
	_, readErr := m.Epoch(t.Context())
	_, claimErr := m.Claim(t.Context())
	if !IsFatal(readErr) || !IsFatal(claimErr) || IsFatal(errDeposed) {
		t.Fatalf("reading the epoch gave %v, and claiming %v; want both fatal", readErr, claimErr)
	}
}

// Its vote would count though it has forgotten what it acknowledged.
func TestAReplicaCannotReturnWithAnEmptyDisk(t *testing.T) {
	t.Parallel()
	all := configs(t, 3)
	members := openAll(t, all...)
	for _, m := range members {
		soon(t, func(context.Context) error {
			for _, known := range m.Members() {
				if known.Address == "" {
					return errors.New(known.Name + " has not joined")
				}
			}
			return nil
		})
	}
	members[2].close()
	check(t, os.RemoveAll(all[2].Dir))
	for range 2 {
		expectRefusal(t, all[2], "cannot rejoin without its data")
	}
}

// Starting afresh would take fences and instance numbers back.
func TestADirectoryThatLostItsLogIsRefused(t *testing.T) {
	t.Parallel()
	config := configs(t, 1)[0]
	m := open(t, config)
	m.claim()
	m.close()
	for _, lost := range []string{filepath.Join(etcdDir, "member", "wal"), etcdDir} {
		check(t, os.RemoveAll(filepath.Join(config.Dir, lost)))
		expectRefusal(t, config, config.Dir)
	}
}

// etcd stops by itself when its member is removed, while the replica still looks at the store.
func TestAReadAfterEtcdHasStoppedIsAnErrorAndNoCrash(t *testing.T) {
	t.Parallel()
	m := open(t, configs(t, 1)[0])
	m.claim()
	m.server.HardStop()
	if _, err := m.Epoch(t.Context()); err == nil {
		t.Error("the closed database answers")
	}
}
