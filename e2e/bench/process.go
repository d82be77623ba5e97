package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"time"
)

const (
	// patience is how long a server may take to load its data.
	patience = 5 * time.Minute
	// shownLog is how much of the end of its log a server shows after a failure.
	shownLog = 2 << 10
)

// process is a server, with any children in its process group. It can be started again.
type process struct {
	name, dir, log string
	command        []string
	// health is the address of a chubbyd's health port.
	health   string
	profiled sync.Mutex
	pid      int
	done     chan struct{}
}

func (l *lab) start(name string, command ...string) (*process, error) {
	p := &process{name: name, dir: l.dir, log: l.path(fmt.Sprint(len(l.processes), ".log")), command: command}
	if err := p.start(); err != nil {
		return nil, err
	}
	l.processes = append(l.processes, p)
	return p, nil
}

// pinned returns the start of a command that runs on the servers' processor.
func (l *lab) pinned(command ...string) []string {
	return append([]string{"taskset", "-c", l.serverCPU}, command...)
}

// start does nothing to a process that is running.
func (p *process) start() error {
	if p.running() {
		return nil
	}
	log, err := os.OpenFile(p.log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := exec.Command(p.command[0], p.command[1:]...)
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = p.dir, log, log, &syscall.SysProcAttr{Setpgid: true}
	if err := cmd.Start(); err != nil {
		return err
	}
	done := make(chan struct{})
	p.pid, p.done = cmd.Process.Pid, done
	go func() {
		defer close(done)
		_ = cmd.Wait() // Its log says why.
	}()
	return nil
}

func (p *process) running() bool {
	select {
	case <-p.done:
		return false
	default:
		return p.done != nil
	}
}

// stop signals the process and waits for its end.
func (p *process) stop(signal syscall.Signal) {
	if p.running() {
		_ = syscall.Kill(-p.pid, signal) // It may just have ended by itself.
		<-p.done
	}
}

func (p *process) kill() { p.stop(syscall.SIGKILL) }

// await polls until check passes.
func (p *process) await(ctx context.Context, check func() error) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for err := check(); err != nil; err = check() {
		select {
		case <-time.After(20 * time.Millisecond):
			continue
		case <-p.done:
		case <-ctx.Done():
		}
		return fmt.Errorf("%s: %w", p.name, err)
	}
	return nil
}

func (l *lab) showLogs() {
	for _, p := range l.processes {
		log, _ := os.ReadFile(p.log)
		notef("the log of %s ends:\n%s", p.name, log[max(0, len(log)-shownLog):])
	}
}
