package repair

import (
	"archive/zip"
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/core/store"
	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/backupfile"
)

var addFixture = flag.Bool("add-fixture", false, "write the fixture of the current format, which must not exist")

// A fixture is never changed once it is released. Every later version must open it.
const (
	fixtureData   = "data.zip"
	fixtureBackup = "cell.backup"
	fixtureFacts  = "facts.json"
	fixtureCell   = "fixture"
)

// facts is what a fixture's cell held.
type facts struct {
	Files     map[string][]byte
	Stats     map[string]client.Stat
	Token     string
	Sequencer api.Sequencer
}

func currentFixture() string {
	return filepath.Join("testdata", fmt.Sprintf("format-%d-%d", store.Format, backupfile.Format))
}

func TestEveryFixtureOpens(t *testing.T) {
	t.Parallel()
	if *addFixture {
		writeFixture(t, currentFixture())
	}
	if _, err := os.Stat(currentFixture()); err != nil {
		t.Fatalf("the current format has no fixture; run this test with -add-fixture: %v", err)
	}
	for _, dir := range must(filepath.Glob(filepath.Join("testdata", "format-*"))) {
		dir = must(filepath.Abs(dir))
		var want facts
		check(t, json.Unmarshal(must(os.ReadFile(filepath.Join(dir, fixtureFacts))), &want))
		t.Run(filepath.Base(dir)+"/data", func(t *testing.T) {
			s := newSite(t, 1, "--cell-name", fixtureCell)
			archive := must(zip.OpenReader(filepath.Join(dir, fixtureData)))
			defer archive.Close()
			check(t, os.CopyFS(s.Replicas[0].DataDir, archive))
			rig.Output(t, chubbyd(t, "salvage", "--data", s.Replicas[0].DataDir, "--to", "salvaged.backup"))
			s.Start()
			s.requireFacts(want, false)
		})
		t.Run(filepath.Base(dir)+"/backup", func(t *testing.T) {
			s := newSite(t, 1, "--cell-name", fixtureCell)
			s.restore(filepath.Join(dir, fixtureBackup))
			s.requireFacts(want, true)
		})
	}
}

func (s *site) requireFacts(want facts, restored bool) {
	t, c := s.t, s.client(client.Config{Token: want.Token})
	if valid := must(c.CheckSequencer(patient(t), want.Sequencer)); valid == restored {
		t.Errorf("the sequencer is valid: %t", valid)
	}
	for path, stat := range want.Stats {
		got, err := c.ReadFile(patient(t), path)
		if restored && stat.Ephemeral {
			requireKind(t, err, api.ErrNotFound)
			continue
		}
		check(t, err)
		if !got.Stat.Expires.Equal(stat.Expires) || got.Stat.ACL != stat.ACL || got.Contents != string(want.Files[path]) {
			t.Errorf("%s is %+v, and was %+v", path, got, stat)
		}
		if got.Stat.Expires = stat.Expires; !restored && got.Stat != stat {
			t.Errorf("%s has %+v, and had %+v", path, got.Stat, stat)
		}
	}
	requireKind(t, errOf(c.Stat(patient(t), api.Root+"/app/deleted")), api.ErrNotFound)
	requireKind(t, errOf(c.WriteFile(patient(t), api.Root+"/app/large", make([]byte, 2000))), api.ErrNoSpace)
	must(c.WriteFile(patient(t), api.Root+"/app/new", nil))
}

func writeFixture(t *testing.T, dir string) {
	check(t, os.MkdirAll(filepath.Dir(dir), 0o755))
	check(t, os.Mkdir(dir, 0o755))
	s := startSite(t, 1, "--cell-name", fixtureCell)
	c := s.client(client.Config{CacheBytes: client.NoCache, Lease: api.MaxLease})
	made := facts{Token: strings.TrimSpace(s.ctl("user", "add", "alice")), Stats: map[string]client.Stat{}, Files: map[string][]byte{
		api.ACLDir + "/team": []byte("admin\nalice\n"), api.Root + "/app/bytes": {0, 0xff, '\r', '\n'}, api.Root + "/app/名前/empty": {},
	}}
	for path, contents := range made.Files {
		must(c.Commit(patient(t), client.Transaction{Do: []client.Operation{{Path: path, Contents: contents}}, Parents: true}))
	}
	s.ctl("acl", "set", "-r", "/ls/local/app", "--read", "team", "--write", "team")
	// Enough to move all that from the journal to keys of its own.
	for range 40 {
		must(c.WriteFile(patient(t), api.Root+"/app/deleted", make([]byte, api.MaxFileSize)))
	}
	s.ctl("rm", "/ls/local/app/deleted")
	s.ctl("quota", "set", "/ls/local/app", "--bytes", "1000")
	const expiring, primary = api.Root + "/app/expiring", api.Root + "/app/primary"
	must(c.Commit(patient(t), client.Transaction{Do: []client.Operation{{Path: expiring, TTL: 90 * 365 * 24 * time.Hour}}}))
	handle := must(c.Open(patient(t), primary, client.OpenOptions{Write: true, Create: client.MustCreate, Ephemeral: true}))
	made.Files[expiring], made.Files[primary] = nil, []byte("192.0.2.1:80")
	made.Sequencer = must(handle.Acquire(patient(t), client.LockOptions{Contents: made.Files[primary]}))
	for path := range made.Files {
		made.Stats[path] = must(c.Stat(patient(t), path))
	}
	taken := filepath.Join(t.TempDir(), fixtureBackup)
	s.ctl("backup", taken)
	backdate(t, taken, filepath.Join(dir, fixtureBackup))
	replica := s.Replicas[0]
	replica.Terminate()

	// What only reserves space is left out.
	for _, reserved := range append(must(filepath.Glob(filepath.Join(replica.DataDir, "etcd", "member", "wal", "*.tmp"))), filepath.Join(replica.DataDir, "ballast")) {
		check(t, os.RemoveAll(reserved))
	}
	file := must(os.Create(filepath.Join(dir, fixtureData)))
	archive := zip.NewWriter(file)
	check(t, archive.AddFS(os.DirFS(replica.DataDir)))
	check(t, archive.Close())
	check(t, file.Close())
	check(t, os.WriteFile(filepath.Join(dir, fixtureFacts), append(must(json.MarshalIndent(made, "", "  ")), '\n'), 0o644))
}

// backdate copies a backup with a time that no test machine's clock is behind.
func backdate(t *testing.T, from, to string) {
	records := map[string][]byte{}
	summary := must(backupfile.ReadFile(from, func(key string, value []byte) error {
		records[key] = value
		return nil
	}))
	summary.Taken = time.Unix(0, 0).UTC()
	var file bytes.Buffer
	check(t, backupfile.Write(&file, summary.Header, maps.All(records)))
	check(t, os.WriteFile(to, file.Bytes(), 0o644))
}
