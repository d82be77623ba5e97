// Package rig runs Chubby's real binaries for tests and benchmarks. Every cell
// has ports of its own on 127.0.0.1, so tests may run in parallel and beside
// other runs. Processes end with their test, or with the test binary if that is
// killed, and their output is shown if the test fails.
//
// A package that uses it needs
//
//	func TestMain(m *testing.M) { rig.Main(m) }
package rig

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
)

// Module is the import path of the project.
const Module = "github.com/chubby/chubby"

// workDir holds the binaries. Main sets it.
var workDir string

// Main runs a package's tests, cleans up after them and exits.
func Main(m *testing.M) {
	var err error
	if workDir, err = os.MkdirTemp("", "chubby-rig-"); err == nil {
		err = startReaper(workDir)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "rig:", err)
		os.Exit(1)
	}
	code := m.Run()
	stopReaper()
	os.Exit(code)
}

var build = sync.OnceValue(func() error {
	args := []string{"build", "-buildvcs=false", "-o", workDir + string(filepath.Separator)}
	if RaceEnabled() {
		args = append(args, "-race")
	}
	args = append(args, Module+"/chubbyd", Module+"/chubbyctl")
	if output, err := exec.Command("go", args...).CombinedOutput(); err != nil {
		return fmt.Errorf("building the binaries: %w\n%s", err, output)
	}
	return nil
})

// RaceEnabled reports whether the tests, and so the binaries, are built with the race detector.
func RaceEnabled() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

// Binary returns the path of "chubbyd" or "chubbyctl". Both are built once in a run.
func Binary(t testing.TB, name string) string {
	t.Helper()
	if workDir == "" {
		t.Fatal("this package's TestMain must call rig.Main")
	}
	if err := build(); err != nil {
		t.Fatal(err)
	}
	dependOnSources(t)
	return filepath.Join(workDir, name)
}

var root = sync.OnceValues(func() (string, error) {
	output, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}", Module).Output()
	return strings.TrimSpace(string(output)), err
})

// Root returns the top of the checkout.
func Root(t testing.TB) string {
	t.Helper()
	dir, err := root()
	if err != nil {
		t.Fatalf("finding the checkout: %v", err)
	}
	return dir
}

var sourcesSeen sync.Once

// dependOnSources lists every folder of the checkout. go test notes that, and so
// does not reuse a cached pass after a change to code that only the binaries import.
func dependOnSources(t testing.TB) {
	dir := Root(t)
	sourcesSeen.Do(func() {
		_ = filepath.WalkDir(dir, func(path string, entry os.DirEntry, err error) error {
			if err == nil && entry.IsDir() && path != dir && strings.HasPrefix(entry.Name(), ".") {
				return filepath.SkipDir
			}
			return nil
		})
	})
}
