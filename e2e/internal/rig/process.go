package rig

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/chubby/chubby/internal/testenv"
)

// shownOutput is how much of the end of a process's output a failed test shows.
const shownOutput = 8 << 10

// Command says how to start a process.
type Command struct {
	Path string
	Args []string
	// Env is added to the test's environment, from which CHUBBY_* is taken out.
	Env []string
	// Dir is the working directory. By default it is an empty one.
	Dir   string
	Stdin string
}

// Process is a program that may be started again after it has ended. Its methods
// are for one goroutine at a time, though Stdout and Stderr are for any.
type Process struct {
	// Command may be changed before a Start.
	Command
	t testing.TB
	// dir holds the output of all its runs, in files so that no pipe can fill or be held open.
	dir string
	run *run
}

// run is one life of a process.
type run struct {
	process *os.Process
	done    chan struct{}
	code    int
}

// Start starts a process, which is killed when the test ends.
func Start(t testing.TB, command Command) *Process {
	t.Helper()
	p := newProcess(t, command)
	p.Start()
	return p
}

func newProcess(t testing.TB, command Command) *Process {
	p := &Process{Command: command, t: t, dir: t.TempDir()}
	if p.Dir == "" {
		p.Dir = t.TempDir()
	}
	t.Cleanup(func() {
		p.Kill()
		p.checkOutput()
		if t.Failed() && p.run != nil {
			t.Logf("%s\n--- stdout\n%s--- stderr\n%s", p, tail(p.Stdout()), tail(p.Stderr()))
		}
	})
	return p
}

// checkOutput fails the test for a crash or a race that it would not otherwise notice.
func (p *Process) checkOutput() {
	stderr := "\n" + p.Stderr()
	for _, sign := range []string{"\nWARNING: DATA RACE", "\npanic: ", "\nfatal error: "} {
		if at := strings.Index(stderr, sign); at >= 0 {
			p.t.Errorf("%s:%s", p, stderr[at:min(at+shownOutput, len(stderr))])
		}
	}
}

func tail(text string) string { return text[max(0, len(text)-shownOutput):] }

func (p *Process) String() string { return filepath.Base(p.Path) + " " + strings.Join(p.Args, " ") }

// Start starts a process that is not running.
func (p *Process) Start() {
	p.t.Helper()
	if p.Running() {
		p.t.Fatalf("%s is running already", p)
	}
	command := exec.Command(p.Path, p.Args...)
	command.Dir = p.Dir
	command.Env = slices.DeleteFunc(os.Environ(), func(entry string) bool { return strings.HasPrefix(entry, "CHUBBY_") })
	// The race detector would otherwise make every exit take a second.
	command.Env = slices.Concat(command.Env, []string{"GORACE=atexit_sleep_ms=0"}, p.Env)
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if p.Stdin != "" {
		command.Stdin = strings.NewReader(p.Stdin)
	}
	const appending = os.O_WRONLY | os.O_CREATE | os.O_APPEND
	stdout, stdoutErr := os.OpenFile(filepath.Join(p.dir, "stdout"), appending, 0o600)
	stderr, stderrErr := os.OpenFile(filepath.Join(p.dir, "stderr"), appending, 0o600)
	if err := errors.Join(stdoutErr, stderrErr); err != nil {
		p.t.Fatal(err)
	}
	defer stdout.Close()
	defer stderr.Close()
	command.Stdout, command.Stderr = stdout, stderr
	if err := command.Start(); err != nil {
		p.t.Fatalf("starting %s: %v", p, err)
	}
	r := &run{process: command.Process, done: make(chan struct{})}
	p.run = r
	tellReaper("add", r.process.Pid)
	go func() {
		defer close(r.done)
		_ = command.Wait() // The exit code says all.
		tellReaper("drop", r.process.Pid)
		r.code = command.ProcessState.ExitCode()
	}()
}

// Running reports whether the process has been started and has not ended. A paused one is running.
func (p *Process) Running() bool {
	if p.run == nil {
		return false
	}
	select {
	case <-p.run.done:
		return false
	default:
		return true
	}
}

// PID returns the id of the latest run.
func (p *Process) PID() int { return p.run.process.Pid }

// Signal signals the process alone, and not its children.
func (p *Process) Signal(signal syscall.Signal) {
	p.t.Helper()
	if err := p.run.process.Signal(signal); err != nil {
		p.t.Fatalf("sending %q to %s: %v", signal, p, err)
	}
}

// Pause sends SIGSTOP.
func (p *Process) Pause() { p.t.Helper(); p.Signal(syscall.SIGSTOP) }

// Resume sends SIGCONT.
func (p *Process) Resume() { p.t.Helper(); p.Signal(syscall.SIGCONT) }

// Kill sends SIGKILL to the process and its group, if it is running, and waits for its end.
func (p *Process) Kill() {
	if p.Running() {
		_ = syscall.Kill(-p.PID(), syscall.SIGKILL)
		<-p.run.done
	}
}

// Terminate sends SIGTERM, and returns the exit code.
func (p *Process) Terminate() int {
	p.t.Helper()
	p.Signal(syscall.SIGTERM)
	return p.Wait()
}

// Wait returns the exit code, or -1 if a signal ended the process. It fails the
// test if the process does not end.
func (p *Process) Wait() int {
	p.t.Helper()
	return p.WaitFor(testenv.Patience)
}

// WaitFor is Wait for a process that is known to be slow.
func (p *Process) WaitFor(patience time.Duration) int {
	p.t.Helper()
	select {
	case <-p.run.done:
	case <-time.After(patience):
		p.t.Fatalf("%s has not ended after %v", p, patience)
	}
	return p.run.code
}

// Stdout returns what all runs have written to standard output so far.
func (p *Process) Stdout() string { return p.output("stdout") }

// Stderr returns what all runs have written to standard error so far.
func (p *Process) Stderr() string { return p.output("stderr") }

func (p *Process) output(name string) string {
	data, _ := os.ReadFile(filepath.Join(p.dir, name)) // Absent before the first run.
	return string(data)
}

// AwaitStdout waits until standard output contains text.
func (p *Process) AwaitStdout(text string) {
	p.t.Helper()
	p.await(func() error {
		if !strings.Contains(p.Stdout(), text) {
			return fmt.Errorf("%s has not printed %q", p, text)
		}
		return nil
	})
}

// await polls check, and gives up at once if the process ends.
func (p *Process) await(check func() error) {
	p.t.Helper()
	testenv.Eventually(p.t, func() error {
		running := p.Running()
		err := check()
		if err != nil && !running {
			p.t.Fatalf("%s has ended: %v", p, err)
		}
		return err
	})
}

// Result is what a finished command did.
type Result struct {
	Stdout, Stderr string
	Code           int
}

// Run runs a command to its end.
func Run(t testing.TB, command Command) Result {
	t.Helper()
	// A command that is polled would otherwise leave hundreds of logs to a failed test.
	p := &Process{Command: command, t: t, dir: t.TempDir()}
	if p.Dir == "" {
		p.Dir = t.TempDir()
	}
	defer p.Kill()
	p.Start()
	code := p.Wait()
	p.checkOutput()
	return Result{p.Stdout(), p.Stderr(), code}
}

// Output runs a command that must succeed, and returns its standard output.
func Output(t testing.TB, command Command) string {
	t.Helper()
	result := Run(t, command)
	if result.Code != 0 {
		t.Fatalf("%s %q: exit %d\n%s%s", filepath.Base(command.Path), command.Args, result.Code, result.Stdout, result.Stderr)
	}
	return result.Stdout
}
