package e2e

import (
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

// compilePatience is for a build that finds nothing in the cache.
const compilePatience = 10 * time.Minute

// offlineGo returns the environment in which the go command takes this module
// from a git repository of the working tree, and all others from the module
// cache. Like any go install, it leaves the version that it fetched in that cache.
func offlineGo(t *testing.T) []string {
	root, git, repository := rig.Root(t), testenv.Tool(t, "git"), t.TempDir()
	if result := rig.Run(t, rig.Command{Path: "go", Args: []string{"mod", "download"}, Dir: root, Env: []string{"GOPROXY=off"}}); result.Code != 0 {
		testenv.Missing(t, "the module cache is incomplete; run go mod download: "+result.Stderr)
	}
	modules := strings.TrimSpace(rig.Output(t, rig.Command{Path: "go", Args: []string{"env", "GOMODCACHE"}}))
	fileURL := func(path string) string { return (&url.URL{Scheme: "file", Path: path}).String() }

	env := []string{"GIT_CONFIG_GLOBAL=" + os.DevNull, "GIT_CONFIG_NOSYSTEM=1", "GIT_ALLOW_PROTOCOL=file"}
	for _, who := range []string{"GIT_AUTHOR", "GIT_COMMITTER"} {
		// With a fixed date, one tree is one version, and is compiled once.
		env = append(env, who+"_NAME=test", who+"_EMAIL=test@example.org", who+"_DATE=2000-01-01T00:00:00Z")
	}
	for _, args := range [][]string{
		{"init", "--initial-branch=main"},
		{"--work-tree", root, "add", "--all"},
		{"commit", "--message=snapshot"},
	} {
		rig.Output(t, rig.Command{Path: git, Args: args, Dir: repository, Env: env})
	}
	return append(env,
		"GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=url."+fileURL(repository)+".insteadOf", "GIT_CONFIG_VALUE_0=https://"+rig.Module,
		"GONOPROXY="+rig.Module, "GOPROXY="+fileURL(filepath.Join(modules, "cache", "download")), "GOSUMDB=off", "GOWORK=off", "GOFLAGS=",
	)
}

func runGo(t *testing.T, dir string, env []string, args ...string) string {
	t.Helper()
	command := rig.Start(t, rig.Command{Path: "go", Args: args, Dir: dir, Env: env})
	if code := command.WaitFor(compilePatience); code != 0 {
		t.Fatalf("%s: exit %d", command, code)
	}
	return command.Stdout()
}

const importingProgram = `package main

import (
	"context"
	"fmt"
	"os"

	"github.com/chubby/chubby/client"
	_ "github.com/chubby/chubby/client/naming"
)

func main() {
	c, err := client.New(client.Config{Addresses: os.Args[1:]})
	if err != nil {
		panic(err)
	}
	defer c.Close()
	file, err := c.ReadFile(context.Background(), "/ls/local/greeting")
	fmt.Println(file.Contents, err)
}
`

// TestInstallAndImportFromGit is not parallel, since its compiling would starve the other tests' cells.
func TestInstallAndImportFromGit(t *testing.T) {
	if rig.RaceEnabled() {
		t.Skip("it builds the same programs with or without the race detector")
	}
	dir := t.TempDir()
	env := append(offlineGo(t), "GOBIN="+dir)
	runGo(t, dir, env, "install", rig.Module+"/chubbyd@main", rig.Module+"/chubbyctl@main")

	cell := rig.NewCell(t, 1, rig.Options{})
	cell.Replicas[0].Path = filepath.Join(dir, "chubbyd")
	cell.Start()
	put := cell.CtlCommand("put", "/ls/local/greeting", "hello")
	put.Path = filepath.Join(dir, "chubbyctl")
	rig.Output(t, put)
	if got := rig.Output(t, rig.Command{Path: cell.Replicas[0].Path, Args: []string{"--version"}}); !strings.Contains(got, "v0.0.0-2000") {
		t.Errorf("the installed version is %q", got)
	}

	if err := os.WriteFile(filepath.Join(dir, "main.go"), []byte(importingProgram), 0o600); err != nil {
		t.Fatal(err)
	}
	runGo(t, dir, env, "mod", "init", "example.org/program")
	runGo(t, dir, env, "get", rig.Module+"/client/naming@main")
	runGo(t, dir, env, "build")
	if got := rig.Output(t, rig.Command{Path: filepath.Join(dir, "program"), Args: cell.Addresses()}); got != "hello <nil>\n" {
		t.Errorf("the program printed %q", got)
	}
	for program, want := range map[string]bool{"chubbyd": true, "chubbyctl": false, "program": false} {
		if modules := runGo(t, dir, env, "version", "-m", program); strings.Contains(modules, "go.etcd.io") != want {
			t.Errorf("%s should link etcd: %t\n%s", program, want, modules)
		}
	}
}
