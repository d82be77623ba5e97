//go:build linux

// Package dns shows the DNS bridge with real clients and servers. The tests run
// in network and mount namespaces of their own, where there is only loopback, so
// no client can reach another host and port 53 and /etc/resolv.conf are free.
package dns

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

const (
	// insideVariable gives the run within the namespaces a scratch folder.
	insideVariable = "DNS_TEST_INSIDE"
	// notIsolated is the exit status of a run that could not set them up.
	notIsolated = 77
)

// isolation is why there are no namespaces, if there are none.
var isolation error

func TestMain(m *testing.M) {
	if dir := os.Getenv(insideVariable); dir == "" {
		var status int
		if status, isolation = runInside(); isolation == nil {
			os.Exit(status)
		}
	} else if err := furnish(dir); err != nil {
		fmt.Fprintln(os.Stderr, "setting up the namespaces:", err)
		os.Exit(notIsolated)
	}
	// The browsers mostly wait for their caches.
	if err := flag.Set("test.parallel", "4"); err != nil {
		panic(err)
	}
	rig.Main(m)
}

func runInside() (status int, err error) {
	dir, err := os.MkdirTemp("", "chubby-dns-")
	if err != nil {
		return 0, err
	}
	defer os.RemoveAll(dir)
	runtime.LockOSThread() // The parent-death signal follows the thread.
	defer runtime.UnlockOSThread()
	run := exec.Command("/proc/self/exe", os.Args[1:]...)
	run.Env, run.Stdout, run.Stderr = append(os.Environ(), insideVariable+"="+dir), os.Stdout, os.Stderr
	run.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNET | syscall.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
		Pdeathsig:   syscall.SIGKILL,
	}
	err = run.Run()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.ExitCode() != notIsolated {
		return exit.ExitCode(), nil
	}
	return 0, err
}

// furnish brings loopback up, and makes port 53 on it the only source of host names.
func furnish(dir string) error {
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	if err != nil {
		return err
	}
	defer unix.Close(socket)
	request, err := unix.NewIfreq("lo")
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_UP)
	if err := errors.Join(unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, request), unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, "")); err != nil {
		return err
	}
	for name, text := range map[string]string{
		"resolv.conf":   "nameserver 127.0.0.1\nsearch chubby.internal\noptions ndots:3\n",
		"nsswitch.conf": "passwd: files\ngroup: files\nhosts: files dns\n",
	} {
		own := filepath.Join(dir, name)
		if err := errors.Join(os.WriteFile(own, []byte(text), 0o600), unix.Mount(own, "/etc/"+name, "", unix.MS_BIND, "")); err != nil {
			return err
		}
	}
	// The host's name cache would look names up outside.
	if err := unix.Mount("tmpfs", "/var/run/nscd", "tmpfs", 0, ""); !errors.Is(err, unix.ENOENT) {
		return err
	}
	return nil
}

// begin starts every test, and returns the paths of the tools that it needs.
func begin(t *testing.T, tools ...string) map[string]string {
	t.Helper()
	if isolation != nil {
		testenv.Missing(t, "user namespaces: "+isolation.Error())
	}
	paths := map[string]string{}
	for _, tool := range tools {
		paths[tool] = testenv.Tool(t, tool)
	}
	t.Parallel()
	return paths
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func writeFile(t *testing.T, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	check(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// populated starts a cell with two instances of web.prod.
func populated(t *testing.T, flags ...string) (*rig.Cell, *rig.Server) {
	t.Helper()
	cell := rig.Dev(t, flags...)
	cell.Ctl("put", "-p", "/ls/local/names/prod/web/0", `{"host": "192.0.2.1", "port": 80, "meta": {"zone": "a"}}`)
	cell.Ctl("register", "1.web.prod", "--addr", "[2001:db8::1]:81", "--permanent")
	return cell, cell.Replicas[0]
}

// awaitOutput runs a command until it prints each of want, whatever its spacing.
func awaitOutput(t *testing.T, command rig.Command, want ...string) {
	t.Helper()
	command.Env = append(command.Env, "HOME="+t.TempDir())
	testenv.Eventually(t, func() error {
		result := rig.Run(t, command)
		got := strings.Join(strings.Fields(result.Stdout), " ")
		for _, text := range want {
			if !strings.Contains(got, text) {
				return fmt.Errorf("%s %q has not printed %q:\n%.3000s%s", command.Path, command.Args, text, result.Stdout, result.Stderr)
			}
		}
		return nil
	})
}

// dig is the command that asks a port of 127.0.0.1.
func dig(t *testing.T, port int, args string) rig.Command {
	return rig.Command{Path: testenv.Tool(t, "dig"), Args: strings.Fields(fmt.Sprint("@127.0.0.1 +time=2 +tries=1 -p ", port, " ", args))}
}
