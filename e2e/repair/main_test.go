// Package repair follows the runbooks of docs/repair.md, on real processes.
package repair

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

func TestMain(m *testing.M) {
	// The tests mostly wait for elections, so more run together than there are processors.
	if err := flag.Set("test.parallel", "4"); err != nil {
		panic(err)
	}
	rig.Main(m)
}

// site is a cell and its operator.
type site struct {
	*rig.Cell
	t *testing.T
	// certs is the directory of chubbyctl certs, or "" without TLS.
	certs string
	// flags are every replica's.
	flags []string
}

func newSite(t *testing.T, replicas int, flags ...string) *site {
	s := &site{t: t, flags: flags}
	s.Cell = rig.NewCell(t, replicas, rig.Options{Flags: s.flagsOf})
	return s
}

func startSite(t *testing.T, replicas int, flags ...string) *site {
	s := newSite(t, replicas, flags...)
	s.Start()
	return s
}

func startSecureSite(t *testing.T) *site {
	s := &site{t: t, certs: filepath.Join(t.TempDir(), "certs")}
	s.Cell = rig.NewCell(t, 3, rig.Options{Flags: s.flagsOf})
	s.ctl("certs", "new", s.certs, "--members", "r1=127.0.0.1,r2=127.0.0.1,r3=127.0.0.1")
	s.Start()
	return s
}

func (s *site) flagsOf(replica *rig.Server) []string {
	if s.certs == "" {
		return s.flags
	}
	return append([]string{"--certs", filepath.Join(s.certs, replica.Name)}, s.flags...)
}

func (s *site) command(args ...string) rig.Command {
	command := s.CtlCommand(append([]string{"--wait", testenv.Patience.String()}, args...)...)
	if s.certs != "" {
		command.Env = append(command.Env, "CHUBBY_CERTS="+filepath.Join(s.certs, api.Admin))
	}
	return command
}

func (s *site) ctl(args ...string) string {
	s.t.Helper()
	return rig.Output(s.t, s.command(args...))
}

// refused requires chubbyctl to fail with a status and a phrase.
func (s *site) refused(code int, phrase string, args ...string) rig.Result {
	s.t.Helper()
	return requireFailure(s.t, s.command(args...), code, phrase)
}

func requireFailure(t *testing.T, command rig.Command, code int, phrase string) rig.Result {
	t.Helper()
	result := rig.Run(t, command)
	if result.Code != code || !strings.Contains(result.Stderr, phrase) {
		t.Fatalf("%q: want status %d and %q, got %+v", command.Args, code, phrase, result)
	}
	return result
}

func chubbyd(t *testing.T, args ...string) rig.Command {
	return rig.Command{Path: rig.Binary(t, "chubbyd"), Args: args}
}

func (s *site) client(config client.Config) *client.Client {
	if s.certs != "" {
		in := func(file string) string { return filepath.Join(s.certs, api.Admin, file) }
		config.TLS = must(client.LoadTLS(in("ca.pem"), in("cert.pem"), in("key.pem")))
	}
	return s.Client(config)
}

type member struct {
	Name, Role, State, Version string
	DatabaseBytes              int64 `json:"database_bytes"`
}

func (s *site) members(args ...string) (members []member) {
	s.t.Helper()
	check(s.t, json.Unmarshal([]byte(s.ctl(append([]string{"--json", "member"}, args...)...)), &members))
	return members
}

// settle waits until the members are the site's replicas, all up and with a vote.
func (s *site) settle() {
	s.t.Helper()
	var got, want []string
	for _, m := range s.members("wait") {
		got = append(got, m.Name)
	}
	for _, replica := range s.Replicas {
		want = append(want, replica.Name)
	}
	if slices.Sort(want); !slices.Equal(got, want) {
		s.t.Fatalf("the members are %q, and not %q", got, want)
	}
}

func (s *site) member(name string) member {
	s.t.Helper()
	members := s.members("list")
	return members[slices.IndexFunc(members, func(m member) bool { return m.Name == name })]
}

func entry(replica *rig.Server) string { return replica.Name + "=" + replica.Addr("peer-port") }

// spare prepares a replica that is to join.
func (s *site) spare(name string) *rig.Server {
	spare := rig.NewServer(s.t, "replica")
	spare.Name = name
	members := []string{entry(spare)}
	for _, replica := range s.Replicas {
		members = append(members, entry(replica))
	}
	if s.certs != "" {
		s.ctl("certs", "replica", s.certs, entry(spare))
	}
	spare.Args = slices.Concat(spare.Args, []string{"--join", "--name", name, "--members", strings.Join(members, ",")}, s.flagsOf(spare))
	return spare
}

func (s *site) swap(old, successor *rig.Server) {
	s.Replicas[slices.Index(s.Replicas, old)] = successor
}

// replace has a new replica take the place of old.
func (s *site) replace(old *rig.Server, name string) {
	s.t.Helper()
	spare := s.spare(name)
	spare.Start()
	s.ctl("member", "replace", old.Name, entry(spare), "--yes")
	s.swap(old, spare)
	s.settle()
}

// replaceInPlace starts a stopped replica again with an empty disk.
func (s *site) replaceInPlace(replica *rig.Server) {
	s.t.Helper()
	check(s.t, os.RemoveAll(replica.DataDir))
	s.ctl("member", "replace", replica.Name, entry(replica), "--yes")
	replica.Start()
	s.settle()
}

// restartInTurn restarts each replica, the master last, and waits for it before the next.
func (s *site) restartInTurn(whileStopped func(*rig.Server)) {
	s.t.Helper()
	order := slices.Clone(s.Replicas)
	for _, m := range s.members("wait") {
		if i := slices.IndexFunc(order, func(r *rig.Server) bool { return r.Name == m.Name }); m.Role == "master" {
			order[i], order[len(order)-1] = order[len(order)-1], order[i]
		}
	}
	for _, replica := range order {
		if code := replica.Terminate(); code != 0 {
			s.t.Fatalf("%s exited with %d", replica.Name, code)
		}
		whileStopped(replica)
		replica.Start()
		s.settle()
	}
}

func (s *site) requireFile(path, want string) {
	s.t.Helper()
	if got := s.ctl("cat", path); got != want {
		s.t.Fatalf("%s holds %.100q, and not %.100q", path, got, want)
	}
}

func awaitLog(t *testing.T, server *rig.Server, phrase string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if !strings.Contains(server.Stderr(), phrase) {
			return fmt.Errorf("%s has not logged %q", server.Name, phrase)
		}
		return nil
	})
}

// requireExit requires a server to end by itself, and to say why.
func requireExit(t *testing.T, server *rig.Server, phrase string) {
	t.Helper()
	code := server.Wait()
	lines := strings.Split(strings.TrimSpace(server.Stderr()), "\n")
	if last := lines[len(lines)-1]; code != 1 || !strings.Contains(last, phrase) {
		t.Fatalf("%s exited with %d and %q; want 1 and %q", server.Name, code, last, phrase)
	}
}

// patient returns a context for calls that must end.
func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	t.Cleanup(cancel)
	return ctx
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func errOf[T any](_ T, err error) error { return err }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func requireKind(t *testing.T, err error, kind api.Kind) {
	t.Helper()
	if !errors.Is(err, kind) {
		t.Fatalf("got %v, want an error of kind %q", err, kind)
	}
}
