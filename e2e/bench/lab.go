package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"sync"

	"github.com/chubby/chubby/e2e/bench/internal/report"
)

const (
	module = "github.com/chubby/chubby"
	host   = "127.0.0.1"
	// Ports are below the ephemeral range, so that no connection takes one while its server is down.
	firstPort, portCount = 10_000, 10_000
)

// lab is one benchmark's scratch folder, the processes that run in it, and its results.
type lab struct {
	benchmark, dir string
	// tools holds the binaries. profiles, unless it is "", is where CPU profiles go.
	tools, profiles string
	profiling       sync.WaitGroup
	profilesTaken   int
	processes       []*process
	lastPort        int
	// A single server under test runs on one processor, and its load on another.
	serverCPU, loadCPU string
	rows               []report.Row
}

// buildTools puts Chubby's binaries in a folder, and etcd's own at the version that Chubby embeds.
func buildTools(ctx context.Context, dir string) error {
	notef("building")
	_, err := output(ctx, "go", "build", "-buildvcs=false", "-o", dir+"/", module+"/chubbyd", module+"/chubbyctl", "go.etcd.io/etcd/server/v3")
	return err
}

var allowedCPUs = regexp.MustCompile(`Cpus_allowed_list:\s*(\d+)\S*[-,](\d+)\n`)

func newLab(benchmark, tools, profiles string) (*lab, error) {
	status, _ := os.ReadFile("/proc/self/status")
	cpus := allowedCPUs.FindStringSubmatch(string(status))
	if cpus == nil {
		return nil, errors.New("the benchmarks need Linux and two processors")
	}
	dir, err := os.MkdirTemp("", "chubby-bench-")
	return &lab{benchmark: benchmark, dir: dir, tools: tools, profiles: profiles, lastPort: rand.IntN(portCount), loadCPU: cpus[1], serverCPU: cpus[2]}, err
}

func (l *lab) close() {
	l.profiling.Wait()
	l.killAll()
	_ = os.RemoveAll(l.dir)
}

func (l *lab) killAll() {
	for _, p := range l.processes {
		p.kill()
	}
}

// record prints rows as soon as they are known.
func (l *lab) record(rows ...report.Row) {
	for _, r := range rows {
		r.Benchmark = l.benchmark
		l.rows = append(l.rows, r)
		fmt.Print(r.Line())
	}
}

func (l *lab) path(name string) string { return filepath.Join(l.dir, name) }
func (l *lab) tool(name string) string { return filepath.Join(l.tools, name) }

// port returns a port that was free a moment ago. If there is none, the server that is given "0" says so.
func (l *lab) port() string {
	for range portCount {
		l.lastPort++
		port := strconv.Itoa(firstPort + l.lastPort%portCount)
		if listener, err := net.Listen("tcp", host+":"+port); err == nil {
			_ = listener.Close()
			return port
		}
	}
	return "0"
}

func output(ctx context.Context, command ...string) (string, error) {
	text, err := exec.CommandContext(ctx, command[0], command[1:]...).CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%q: %w\n%s", command, err, text)
	}
	return string(text), nil
}

// need fails unless the programs are installed.
func need(packages string, programs ...string) error {
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			return fmt.Errorf("%w; on Debian, install %s", err, packages)
		}
	}
	return nil
}
