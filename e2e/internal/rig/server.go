package rig

import (
	"fmt"
	"io"
	"net/http"
	"strconv"
	"testing"

	"github.com/chubby/chubby/internal/testenv"
)

// Server is a chubbyd process. It keeps its ports and data when it is started again.
type Server struct {
	*Process
	// Name and DataDir are set for a replica and for dev.
	Name, DataDir string
	ports         map[string]int
}

// portFlags are the ports of each role, beside the health port. A converter
// that is not listed has the one flag --<role>-port.
var portFlags = map[string][]string{
	"dev":     {"port", "peer-port", "dns-port", "names-port", "rest-port", "resp-port", "memcache-port"},
	"replica": {"port", "peer-port"},
	"proxy":   {"port"},
	"mirror":  {},
}

// NewServer prepares chubbyd in a role, with ports of its own, and does not
// start it. A flag in args beats the rig's own.
func NewServer(t testing.TB, role string, args ...string) *Server {
	t.Helper()
	s := &Server{ports: map[string]int{}}
	flags, listed := portFlags[role]
	if !listed {
		flags = []string{role + "-port"}
	}
	all := []string{role}
	for _, flag := range append([]string{"health-port"}, flags...) {
		s.ports[flag] = Port(t)
		all = append(all, "--"+flag, strconv.Itoa(s.ports[flag]))
	}
	if role == "dev" || role == "replica" {
		s.DataDir = t.TempDir()
		all = append(all, "--data", s.DataDir)
	}
	s.Process = newProcess(t, Command{Path: Binary(t, "chubbyd"), Args: append(all, args...)})
	return s
}

// Port returns the value of a port's flag, such as "dns-port".
func (s *Server) Port(flag string) int {
	s.t.Helper()
	port, ok := s.ports[flag]
	if !ok {
		s.t.Fatalf("%s has no --%s", s, flag)
	}
	return port
}

// Addr returns the host:port of a port's flag, such as "port" or "rest-port".
func (s *Server) Addr(flag string) string {
	s.t.Helper()
	return Address(s.Port(flag))
}

// Restart kills the server if it is running, starts it, and waits until it is
// ready. Replicas that have no quorum without each other need Start and then AwaitReady.
func (s *Server) Restart() {
	s.t.Helper()
	s.Kill()
	s.Start()
	s.AwaitReady()
}

// AwaitReady waits until /readyz succeeds.
func (s *Server) AwaitReady() {
	s.t.Helper()
	s.await(func() error {
		_, err := s.Health("/readyz")
		return err
	})
}

var healthClient = &http.Client{Timeout: testenv.Patience, Transport: &http.Transport{DisableKeepAlives: true}}

// Health returns the body of a page of the health port, and an error unless its status is 200.
func (s *Server) Health(page string) (string, error) {
	response, err := healthClient.Get("http://" + s.Addr("health-port") + page)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s: %s", page, response.Status, body)
	}
	return string(body), err
}
