package deploy

import (
	"crypto/rand"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

// stack is docker-compose.yml on the real engine, under a name and on ports of its own.
type stack struct {
	t       *testing.T
	project string
	tool    []string
	env     []string
	ports   map[string]string
	// admin is the folder that docker/up has copied the admin's certificate to.
	admin string
}

func startStack(t *testing.T) *stack {
	s := &stack{t: t, project: "chubbytest" + strings.ToLower(rand.Text()[:8]), ports: map[string]string{}, admin: filepath.Join(t.TempDir(), "admin")}
	if s.tool = []string{testenv.Tool(t, "docker"), "compose"}; s.tryDocker("compose", "version").Code != 0 {
		s.tool = []string{testenv.Tool(t, "docker-compose")}
	}
	if result := s.tryDocker("version"); result.Code != 0 {
		testenv.Missing(t, "a Docker engine: "+result.Stderr)
	}
	s.env = []string{"COMPOSE_PROJECT_NAME=" + s.project, "IMAGE=" + s.project, "COMPOSE_HTTP_TIMEOUT=300"}
	for _, service := range []string{"PROXY1", "PROXY2", "DNS", "NAMES", "REST", "RESP", "MEMCACHE"} {
		s.ports[service] = fmt.Sprint(rig.Port(t))
		s.env = append(s.env, service+"_PORT="+s.ports[service])
	}
	s.removeAtEnd()
	slowly(t, rig.Command{Path: filepath.Join(rig.Root(t), "docker", "up"), Args: []string{s.admin}, Env: s.env})
	return s
}

// removeAtEnd leaves the removal to a process that waits for a pipe to close, as it does however the test ends.
func (s *stack) removeAtEnd() {
	const script = `cat; docker ps -aq --filter "label=com.docker.compose.project=$IMAGE" | xargs docker rm -f; "$@" down --volumes && docker rmi "$IMAGE"`
	remover := exec.Command("/bin/sh", append([]string{"-c", script, "remover"}, s.tool...)...)
	remover.Dir, remover.Env, remover.SysProcAttr = rig.Root(s.t), append(os.Environ(), s.env...), &syscall.SysProcAttr{Setpgid: true}
	pipe, err := remover.StdinPipe()
	if err == nil {
		err = remover.Start()
	}
	if err != nil {
		s.t.Fatal(err)
	}
	s.t.Cleanup(func() {
		_ = pipe.Close()
		if err := remover.Wait(); err != nil {
			s.t.Errorf("removing the project %s: %v", s.project, err)
		}
	})
	scratch := s.t.TempDir()
	s.t.Cleanup(func() {
		if s.t.Failed() {
			logs := exec.Command(s.tool[0], append(s.tool[1:], "--file", filepath.Join(remover.Dir, "docker-compose.yml"), "logs", "--tail=20")...)
			logs.Dir, logs.Env = scratch, remover.Env
			output, _ := logs.CombinedOutput()
			s.t.Logf("%s", output)
		}
	})
}

func (s *stack) tryDocker(args ...string) rig.Result {
	return rig.Run(s.t, rig.Command{Path: "docker", Args: args})
}

func (s *stack) docker(args ...string) string {
	s.t.Helper()
	return strings.TrimSpace(rig.Output(s.t, rig.Command{Path: "docker", Args: args}))
}

func (s *stack) compose(args ...string) {
	s.t.Helper()
	slowly(s.t, rig.Command{Path: s.tool[0], Args: slices.Concat(s.tool[1:], args), Dir: rig.Root(s.t), Env: s.env})
}

// containers returns those of one service, or of all.
func (s *stack) containers(service ...string) []string {
	args := []string{"ps", "--all", "--quiet", "--filter", "label=com.docker.compose.project=" + s.project}
	for _, name := range service {
		args = append(args, "--filter", "label=com.docker.compose.service="+name)
	}
	return strings.Fields(s.docker(args...))
}

// ctl runs chubbyctl in the container of the election's holder.
func (s *stack) ctl(args ...string) rig.Result {
	return s.tryDocker(append([]string{"exec", s.project + "-holder", "/bin/chubbyctl"}, args...)...)
}

func (s *stack) awaitStatus(what string, ok func(status) bool) (got status) {
	s.t.Helper()
	testenv.Eventually(s.t, func() error {
		result := s.ctl("status", "--json")
		if result.Code == 0 {
			if got = decode[status](s.t, result.Stdout); ok(got) {
				return nil
			}
		}
		return fmt.Errorf("waiting for %s: %+v", what, result)
	})
	return got
}

// outside runs a client on the host, against a published port, until it prints want.
func (s *stack) outside(want, tool string, args ...string) {
	s.t.Helper()
	ca, cert, key := filepath.Join(s.admin, "ca.pem"), filepath.Join(s.admin, "cert.pem"), filepath.Join(s.admin, "key.pem")
	secure := []string{"--cacert", ca, "--cert", cert, "--key", key}
	own := map[string][]string{
		"dig":       {"@" + rig.Host, "-p", s.ports["DNS"], "+short", "+time=2", "+tries=1"},
		"curl":      append([]string{"--disable", "--silent", "--show-error", "--max-time", "20", "--noproxy", "*"}, secure...),
		"redis-cli": append([]string{"-h", rig.Host, "-p", s.ports["RESP"], "--tls"}, secure...),
	}[tool]
	testenv.Eventually(s.t, func() error {
		got := rig.Run(s.t, rig.Command{Path: testenv.Tool(s.t, tool), Args: append(own, args...), Env: []string{"HOME=" + s.admin}})
		if got.Code != 0 || strings.TrimSpace(got.Stdout) != want {
			return fmt.Errorf("%s %q gives %+v, want %q", tool, args, got, want)
		}
		return nil
	})
}

func (s *stack) checkConfinement() {
	type container struct {
		Name   string
		Config struct{ User string }
		Mounts []struct{ Destination string }
		State  struct{ Health *struct{ Status string } }

		NetworkSettings struct {
			Ports map[string][]struct{ HostIP string }
		}
	}
	var healthy, published int
	for _, c := range decode[[]container](s.t, s.docker(append([]string{"inspect"}, s.containers()...)...)) {
		if c.Config.User != "65532:65532" {
			s.t.Errorf("%s runs as %q", c.Name, c.Config.User)
		}
		for port, bindings := range c.NetworkSettings.Ports {
			for _, binding := range bindings {
				if published++; binding.HostIP != rig.Host {
					s.t.Errorf("%s publishes %s on %q", c.Name, port, binding.HostIP)
				}
			}
		}
		if c.State.Health != nil && c.State.Health.Status == "healthy" {
			healthy++
			if slices.ContainsFunc(c.Mounts, func(m struct{ Destination string }) bool { return strings.Contains(m.Destination, "authority") }) {
				s.t.Errorf("the server %s has the CAs' keys", c.Name)
			}
		}
	}
	if healthy != 12 || published != 8 {
		s.t.Errorf("%d containers are healthy, and %d ports are published", healthy, published)
	}
}

// TestComposeKeepsLocksAndDataThroughTheLossOfTwoMasters is not parallel, since its compiling would starve the other tests' cells.
func TestComposeKeepsLocksAndDataThroughTheLossOfTwoMasters(t *testing.T) {
	skipUnderRace(t)
	for _, tool := range []string{"dig", "curl", "redis-cli"} {
		testenv.Tool(t, tool)
	}
	s := startStack(t)
	s.checkConfinement()

	// The image has no sleep, so the primary's work is to watch a file.
	const primary = "/ls/local/names/db/primary"
	s.compose("run", "--detach", "--name", s.project+"-holder", "ctl", "--cell", "proxy1,proxy2",
		"elect", "primary.db", "--addr", "192.0.2.1:5432", "--lease", "60s", "--", "/bin/chubbyctl", "watch", "/ls/local/quiet")
	files := "https://" + rig.Host + ":" + s.ports["REST"] + "/v1/files/ls/local/"
	var written []string
	write := func(name string) {
		s.outside("", "curl", "--fail", "--output", os.DevNull, "-X", "PUT", "--data", name, files+name)
		s.outside("OK", "redis-cli", "SET", name, name)
		written = append(written, name)
	}
	write("before")
	s.outside("OK", "redis-cli", "SET", "job", "mine", "NX", "PX", "1200000")
	s.outside("192.0.2.1", "dig", "primary.db.chubby.internal")
	hold := s.ctl("stat", primary, "--json")
	intact := func() {
		t.Helper()
		for _, name := range written {
			s.outside(name, "curl", files+name)
			s.outside(name, "redis-cli", "GET", name)
		}
		s.outside("192.0.2.1", "dig", "primary.db.chubby.internal")
		s.outside("192.0.2.1", "dig", "+tcp", "primary.db.chubby.internal")
		s.outside("0", "redis-cli", "SETNX", "job", "yours")
		if now := s.ctl("stat", primary, "--json"); now != hold || !strings.Contains(now.Stdout, `"lock":"exclusive"`) {
			t.Fatalf("the primary's hold was %+v, and is %+v", hold, now)
		}
		if rival := s.ctl("lock", primary, "--try", "--", "/bin/chubbyctl", "--version"); rival.Code != 4 {
			t.Fatalf("a rival for the lock gets %+v", rival)
		}
	}
	whole := func(got status) bool {
		return got.reachable() == 5 && got.ProxiedSessions > 0 &&
			slices.Equal(got.servers(), []string{"dns:ready", "memcache:ready", "names:ready", "proxy:ready", "proxy:ready", "resp:ready", "rest:ready"})
	}
	first := s.awaitStatus("the whole cell", whole).Master

	s.docker("kill", s.containers(first)[0])
	second := s.awaitStatus("a second master", func(got status) bool { return got.Master != first }).Master
	write("killed")
	intact()

	s.docker("network", "disconnect", s.project+"_cell", s.containers(second)[0])
	s.awaitStatus("a third master", func(got status) bool { return got.Master != second && got.reachable() == 3 })
	write("cut")
	intact()

	s.docker("network", "connect", "--alias", second, s.project+"_cell", s.containers(second)[0])
	s.compose("up", "--detach") // As after a reboot, it finds its certificates and keeps them.
	s.awaitStatus("the whole cell again", whole)
	intact()

	// The host has only the proxies, which must do for administration too.
	rig.Output(t, rig.Command{Path: rig.Binary(t, "chubbyctl"), Args: []string{
		"--certs", s.admin, "--cell", rig.Host + ":" + s.ports["PROXY1"], "--wait", "40s", "backup", "cell.backup",
	}})
}
