// Package deploy tests what an operator installs: the archive, docker-compose.yml and the files in configs/.
package deploy

import (
	"encoding/json"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/chubby/chubby/e2e/internal/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

// compilePatience is for a build that finds nothing in the cache.
const compilePatience = 12 * time.Minute

func skipUnderRace(t *testing.T) {
	if rig.RaceEnabled() {
		t.Skip("it builds the same programs with or without the race detector")
	}
}

// slowly runs a command that compiles, and must succeed.
func slowly(t *testing.T, command rig.Command) {
	t.Helper()
	p := rig.Start(t, command)
	if code := p.WaitFor(compilePatience); code != 0 {
		t.Fatalf("%s: exit %d", p, code)
	}
}

func readFile(t *testing.T, path ...string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(path...))
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func writeFile(t *testing.T, name, text string) (path string) {
	t.Helper()
	path = filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in %.2000s", err, text)
	}
	return value
}

// status is the part of chubbyctl status --json that these tests read.
type status struct {
	Master   string
	Replicas []struct{ Reachable bool }
	Servers  []struct{ Role, State string }

	FailOverMs      int64 `json:"fail_over_ms"`
	ProxiedSessions int   `json:"proxied_sessions"`
}

// servers lists each proxy and converter as ROLE:STATE.
func (s status) servers() (list []string) {
	for _, server := range s.Servers {
		list = append(list, server.Role+":"+server.State)
	}
	return list
}

func (s status) reachable() (n int) {
	for _, replica := range s.Replicas {
		if replica.Reachable {
			n++
		}
	}
	return n
}
