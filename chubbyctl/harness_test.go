package main

import (
	"bytes"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/internal/testenv"
)

// binary is the real program, built once for all tests.
var binary string

func TestMain(m *testing.M) {
	// The tests mostly wait for leases, so more run together than there are processors.
	if err := flag.Set("test.parallel", "8"); err != nil {
		panic(err)
	}
	dir, err := os.MkdirTemp("", "chubbyctl")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	binary = filepath.Join(dir, "chubbyctl")
	build := []string{"build", "-buildvcs=false", "-o", binary}
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		build = append(build, "-race")
	}
	if output, err := exec.Command("go", build...).CombinedOutput(); err != nil {
		panic(fmt.Sprintf("building chubbyctl: %v\n%s", err, output))
	}
	m.Run()
}

// environment is what the binary needs to reach a cell, and to be found by scripts.
func environment(cell *chubbytest.Cell) []string {
	return []string{
		"CHUBBY_CELL=" + strings.Join(cell.Addresses(), ","),
		"CHUBBY_TOKEN=",
		"PATH=" + filepath.Dir(binary) + string(os.PathListSeparator) + os.Getenv("PATH"),
		"GORACE=atexit_sleep_ms=0 halt_on_error=1",
	}
}

// transcript is a stream that a test may read while it is written.
type transcript struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (s *transcript) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.Write(p)
}

func (s *transcript) String() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.text.String()
}

func (s *transcript) await(t *testing.T, want string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if got := s.String(); !strings.Contains(got, want) {
			return fmt.Errorf("no %q in %q", want, got)
		}
		return nil
	})
}

// process is a run of the binary, which ends with the test at the latest.
type process struct {
	t              *testing.T
	cmd            *exec.Cmd
	stdout, stderr transcript
	exited         chan struct{}
}

func prepareCtl(t *testing.T, cell *chubbytest.Cell, args ...string) *process {
	p := &process{t: t, cmd: exec.Command(binary, args...), exited: make(chan struct{})}
	p.cmd.Env = append(os.Environ(), environment(cell)...)
	p.cmd.Stdout, p.cmd.Stderr, p.cmd.WaitDelay = &p.stdout, &p.stderr, 5*time.Second
	return p
}

func (p *process) start() *process {
	p.t.Helper()
	if err := p.cmd.Start(); err != nil {
		p.t.Fatal(err)
	}
	go func() {
		defer close(p.exited)
		_ = p.cmd.Wait() // The status is read from ProcessState.
	}()
	p.t.Cleanup(func() {
		_ = p.cmd.Process.Kill()
		<-p.exited
		if p.t.Failed() {
			p.t.Logf("%.200q\nstdout: %.2000s\nstderr: %s", p.cmd.Args[1:], &p.stdout, &p.stderr)
		}
	})
	return p
}

// ctl starts the binary against a cell.
func ctl(t *testing.T, cell *chubbytest.Cell, args ...string) *process {
	t.Helper()
	return prepareCtl(t, cell, args...).start()
}

func (p *process) status() int {
	p.t.Helper()
	testenv.Receive(p.t, p.exited)
	return p.cmd.ProcessState.ExitCode()
}

// exits waits for the given exit status, and returns standard output.
func (p *process) exits(want int) string {
	p.t.Helper()
	if got := p.status(); got != want {
		p.t.Fatalf("%.200q exited with %d, want %d", p.cmd.Args[1:], got, want)
	}
	return p.stdout.String()
}

// fails waits for the given exit status, with an error that has the given text.
func (p *process) fails(status int, text string) {
	p.t.Helper()
	if p.exits(status); !strings.Contains(p.stderr.String(), text) {
		p.t.Fatalf("%q printed no %q", p.cmd.Args[1:], text)
	}
}

func (p *process) signal(s os.Signal) {
	p.t.Helper()
	if err := p.cmd.Process.Signal(s); err != nil {
		p.t.Fatal(err)
	}
}
