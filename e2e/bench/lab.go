package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"syscall"
	"time"
)

const (
	module = "github.com/chubby/chubby"
	host   = "127.0.0.1"
	// patience is how long a server may take to load its data.
	patience = 10 * time.Minute
)

// lab is a scratch folder with Chubby's binaries, and the processes that run in it.
type lab struct {
	dir       string
	processes []*process
	ports     map[int]bool
	// Servers under test run on one processor and their load on another.
	serverCPU, loadCPU string
}

var allowedCPUs = regexp.MustCompile(`Cpus_allowed_list:\s*(\d+)\S*[-,](\d+)\n`)

func newLab(ctx context.Context) (*lab, error) {
	status, _ := os.ReadFile("/proc/self/status")
	cpus := allowedCPUs.FindStringSubmatch(string(status))
	if cpus == nil {
		return nil, errors.New("the benchmarks need Linux and two processors")
	}
	dir, err := os.MkdirTemp("", "chubby-bench-")
	if err != nil {
		return nil, err
	}
	l := &lab{dir: dir, ports: map[int]bool{}, loadCPU: cpus[1], serverCPU: cpus[2]}
	notef("building")
	if _, err := output(ctx, "go", "build", "-buildvcs=false", "-o", dir+"/", module+"/chubbyd", module+"/chubbyctl"); err != nil {
		l.close()
		return nil, err
	}
	return l, nil
}

func (l *lab) close() {
	for _, p := range l.processes {
		_ = syscall.Kill(-p.pid, syscall.SIGKILL) // It may have ended by itself.
		<-p.done
	}
	_ = os.RemoveAll(l.dir)
}

func (l *lab) path(name string) string { return filepath.Join(l.dir, name) }

// port returns a port that was free a moment ago. If there is none, the server that is given "0" says so.
func (l *lab) port() string {
	for {
		listener, err := net.Listen("tcp", host+":0")
		if err != nil {
			return "0"
		}
		port := listener.Addr().(*net.TCPAddr).Port
		if _ = listener.Close(); !l.ports[port] {
			l.ports[port] = true
			return strconv.Itoa(port)
		}
	}
}

func output(ctx context.Context, command ...string) (string, error) {
	text, err := exec.CommandContext(ctx, command[0], command[1:]...).CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%q: %w\n%s", command, err, text)
	}
	return string(text), nil
}

// process is a server, with any children in its process group.
type process struct {
	name, log string
	pid       int
	done      chan struct{}
}

func (l *lab) start(name string, command ...string) (*process, error) {
	p := &process{name: name, log: l.path(name + ".log"), done: make(chan struct{})}
	log, err := os.Create(p.log)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd := exec.Command(command[0], command[1:]...)
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = l.dir, log, log, &syscall.SysProcAttr{Setpgid: true}
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p.pid, l.processes = cmd.Process.Pid, append(l.processes, p)
	go func() {
		defer close(p.done)
		_ = cmd.Wait() // Its log says why.
	}()
	return p, nil
}

// await polls until check passes.
func (p *process) await(ctx context.Context, check func() error) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for err := check(); err != nil; err = check() {
		select {
		case <-time.After(100 * time.Millisecond):
			continue
		case <-p.done:
		case <-ctx.Done():
		}
		log, _ := os.ReadFile(p.log)
		return fmt.Errorf("%s: %w\n%s", p.name, err, log)
	}
	return nil
}

// startCell starts a cell of one replica, and returns its address.
func (l *lab) startCell() (string, error) {
	port, peerPort := l.port(), l.port()
	_, err := l.start("replica", l.path("chubbyd"), "replica", "--name", "r1", "--data", l.path("r1"), "--members", "r1="+host+":"+peerPort,
		"--host", host, "--port", port, "--peer-port", peerPort, "--health-port", l.port())
	return host + ":" + port, err
}
