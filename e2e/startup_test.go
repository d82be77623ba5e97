package e2e

import (
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chubby/chubby/e2e/internal/rig"
)

// wantRefusal starts a server, which must exit after one line that has all the phrases.
func wantRefusal(t *testing.T, server *rig.Server, code int, phrases ...string) {
	t.Helper()
	server.Start()
	got, line := server.Wait(), server.Stderr()
	if got != code || strings.Count(line, "\n") != 1 || !strings.HasPrefix(line, "chubbyd: ") || server.Stdout() != "" {
		t.Errorf("want exit %d and one line, got exit %d and\n%s", code, got, line)
	}
	for _, phrase := range phrases {
		if !strings.Contains(line, phrase) {
			t.Errorf("no %q in %s", phrase, line)
		}
	}
}

func TestStartWithATakenPort(t *testing.T) {
	t.Parallel()
	for _, flag := range []string{"port", "peer-port", "dns-port", "names-port", "rest-port", "health-port"} {
		t.Run(flag, func(t *testing.T) {
			server := rig.NewServer(t, "dev")
			taken, err := net.Listen("tcp", server.Addr(flag))
			if err != nil {
				t.Fatal(err)
			}
			defer taken.Close()
			wantRefusal(t, server, 1, server.Addr(flag), "in use", "--"+flag+")")
			if flag == "peer-port" { // Only this one is opened after the data directory, which must stay usable.
				taken.Close()
				server.Restart()
			}
		})
	}
	t.Run("UDP", func(t *testing.T) {
		server := rig.NewServer(t, "dev")
		taken, err := net.ListenPacket("udp", server.Addr("dns-port"))
		if err != nil {
			t.Fatal(err)
		}
		defer taken.Close()
		wantRefusal(t, server, 1, server.Addr("dns-port"), "in use", "--dns-port)")
	})
}

func TestStartWithAnotherServersData(t *testing.T) {
	t.Parallel()
	cell := rig.Dev(t)
	owner := cell.Replicas[0]
	cell.Ctl("put", "/ls/local/kept", "x")
	wantRefusal(t, rig.NewServer(t, "dev", "--data", owner.DataDir), 1, owner.DataDir, "locked")

	if code := owner.Terminate(); code != 0 {
		t.Errorf("dev exited with %d", code)
	}
	wantRefusal(t, rig.NewServer(t, "dev", "--data", owner.DataDir, "--cell-name", "other"), 1, `belongs to cell "local"`)
	asReplica := rig.NewCell(t, 1, rig.Options{Flags: func(*rig.Server) []string { return []string{"--data", owner.DataDir} }})
	wantRefusal(t, asReplica.Replicas[0], 1, `belongs to replica "dev"`)

	// The same data, on other ports.
	if got := rig.Dev(t, "--data", owner.DataDir).Ctl("cat", "/ls/local/kept"); got != "x" {
		t.Errorf("after the refusals the file holds %q", got)
	}
}

func TestStartWithBadFilesOrSettings(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	file := filepath.Join(dir, "chubby.yaml")
	if err := os.WriteFile(file, []byte("log-level: warn\ncolour: red\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	wantRefusal(t, rig.NewServer(t, "dev", "--config", file), 2, file, `line 2: unknown key "colour"`)
	wantRefusal(t, rig.NewServer(t, "dev", "--colour"), 2, "unknown flag")
	wantRefusal(t, rig.NewServer(t, "dev", "--check", "--host", "0.0.0.0"), 2, "--insecure")
	wantRefusal(t, rig.NewServer(t, "dev", "--data", file), 1, file, "not a directory")
	wantRefusal(t, rig.NewServer(t, "dev", "--data", dir), 1, dir, "not Chubby's")
	if entries, err := os.ReadDir(dir); err != nil || len(entries) != 1 {
		t.Errorf("the foreign directory now holds %v (%v)", entries, err)
	}
}
