package rig

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/chubby/chubby/internal/testenv"
)

// Dig runs the real dig against the server's DNS port.
func (s *Server) Dig(args ...string) Result {
	s.t.Helper()
	// With an empty home, no .digrc can change the question or the server.
	own := []string{"@" + Host, "-p", strconv.Itoa(s.Port("dns-port")), "+time=2", "+tries=1"}
	return Run(s.t, Command{Path: testenv.Tool(s.t, "dig"), Args: append(own, args...), Env: []string{"HOME=" + s.Dir}})
}

// AwaitDig waits until dig +short gives exactly the lines of want, in any order.
func (s *Server) AwaitDig(want []string, args ...string) {
	s.t.Helper()
	s.await(func() error {
		result := s.Dig(append([]string{"+short"}, args...)...)
		got := strings.FieldsFunc(result.Stdout, func(r rune) bool { return r == '\n' })
		if slices.Sort(got); result.Code != 0 || !slices.Equal(got, slices.Sorted(slices.Values(want))) {
			return fmt.Errorf("dig %q gives %q and exit %d, want %q", args, got, result.Code, want)
		}
		return nil
	})
}

// Curl runs the real curl on a route of the server's REST port, such as "/v1/files/ls/local/x".
func (s *Server) Curl(route string, args ...string) Result {
	s.t.Helper()
	own := []string{"--disable", "--silent", "--show-error", "--noproxy", "*", s.Addr("rest-port") + route}
	return Run(s.t, Command{Path: testenv.Tool(s.t, "curl"), Args: append(own, args...)})
}

// Shell returns a script as a user would type it, with chubbyd and chubbyctl on
// its PATH, and no settings or proxy of the user's for dig and curl.
func Shell(t testing.TB, script string) Command {
	t.Helper()
	path := filepath.Dir(Binary(t, "chubbyctl")) + string(filepath.ListSeparator) + os.Getenv("PATH")
	return Command{Path: "/bin/sh", Args: []string{"-c", script}, Env: []string{"PATH=" + path, "HOME=" + t.TempDir(), "no_proxy=*"}}
}
