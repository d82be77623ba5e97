package access

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

func (s *site) expect(as caller, code int, text string, args ...string) {
	s.t.Helper()
	if result := s.ctl(as, args...); result.Code != code || !strings.Contains(result.Stdout+result.Stderr, text) {
		s.t.Fatalf("%v: chubbyctl %q: %+v, want exit %d and %q", as, args, result, code, text)
	}
}

func TestAChangedRightAppliesToAConvertersNextRequest(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1)
	alice, rest := s.addUser("alice"), s.converter("rest")
	const file = api.Root + "/file"
	s.mustCtl("put", file, secret)
	for _, step := range []struct {
		command string
		as      caller
		status  int
	}{
		{"acl set " + file + " --read team", alice, http.StatusForbidden},
		{"put " + api.ACLDir + "/team alice", alice, http.StatusOK},
		{"put " + api.ACLDir + "/team anonymous", alice, http.StatusForbidden},
		{"status", caller{}, http.StatusOK},
		{"acl set " + file + " --read everyone", alice, http.StatusOK},
		{"user rm alice", alice, http.StatusUnauthorized},
		{"status", caller{token: "no token"}, http.StatusUnauthorized},
		{"acl set " + file + " --read admins", caller{}, http.StatusForbidden},
	} {
		s.mustCtl(strings.Fields(step.command)...)
		for range 2 { // The second leaves it cached for the next step.
			if status, body := s.request(rest, step.as, http.MethodGet, "/v1/files"+file, ""); status != step.status {
				t.Fatalf("after %s, %v gets %d %s, want %d", step.command, step.as, status, body, step.status)
			}
		}
	}
	if logs := rest.Stderr() + s.cell.Replicas[0].Stderr(); strings.Contains(logs, alice.token) {
		t.Fatal("a token is in the logs")
	}
}

func TestQuotasAreSetAndShownWithChubbyctl(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1)
	const dir = api.Root + "/small"
	s.mustCtl("quota", "set", dir+"/", "--bytes", "1KiB")
	s.mustCtl("quota", "set", dir, "--nodes", "1")
	s.mustCtl("quota", "set", "*", "--rate", "100000")
	s.mustCtl("put", "-p", dir+"/a", "12345")
	s.expect(admin, 0, `[{"subject":"/ls/local/small","kind":"bytes","limit":1024,"used":5},{"subject":"/ls/local/small","kind":"nodes","limit":1,"used":1},`+
		`{"subject":"*","kind":"rate","limit":100000}]`, "quota", "ls", "--json")
	s.expect(admin, 2, "quota of 1 nodes", "put", dir+"/b", "")
	s.expect(admin, 2, "quota of 1 nodes", "lock", dir+"/b", "--", "true")
	if status, body := s.request(s.converter("rest"), admin, http.MethodPut, "/v1/files"+dir+"/a", strings.Repeat("x", 1025)); status != http.StatusTooManyRequests {
		t.Fatalf("REST gives %d %s", status, body)
	}
	for _, bad := range []string{"1,5KiB", "-1", "lots", "0.1"} {
		s.expect(admin, 2, "--bytes is", "quota", "set", dir, "--bytes", bad)
	}
	s.mustCtl("quota", "rm", dir)
	s.mustCtl("put", dir+"/b", "")
	s.expect(admin, 3, "has no quota", "quota", "rm", dir)
}

func TestLockingNeedsNoRightToReadAndNoQuotaKeepsItself(t *testing.T) {
	t.Parallel()
	s := newSite(t, 1)
	const lock = api.Root + "/lock"
	s.mustCtl("put", lock, secret)
	s.mustCtl("acl", "set", lock, "--write", api.Everyone)
	s.expect(s.addUser("alice"), 0, "held", "lock", lock, "--", "echo", "held")

	must(s.admin.WriteFile(patient(t), lock, nil)) // This takes the one session.
	s.mustCtl("quota", "set", "*", "--sessions", "1")
	s.expect(admin, 2, "quota of 1 sessions", "put", lock, "")
	s.mustCtl("quota", "rm", "*")
	s.mustCtl("put", lock, "")
}

func TestAnOperatorRecoversFromALockOut(t *testing.T) {
	t.Parallel()
	audit := filepath.Join(t.TempDir(), "audit.log")
	s := newSite(t, 1, "--audit-log", audit, "--log-level", "error")
	s.mustCtl("put", api.Root+"/file", secret)
	s.mustCtl("put", api.ACLDir+"/admins", "nobody")
	s.expect(admin, exitDenied, `not in the ACL "admins"`, "cat", api.Root+"/file")
	s.expect(admin, exitDenied, `not in the ACL "admins"`, "put", api.ACLDir+"/admins", "admin")

	replica := s.cell.Replicas[0]
	replica.Terminate()
	replica.Args = append(replica.Args, "--restore-admin", api.Admin)
	replica.Restart()
	s.expect(admin, 0, secret, "cat", api.Root+"/file")
	testenv.Eventually(t, func() error {
		log := string(must(os.ReadFile(audit)))
		for _, entry := range []string{`"action":"acl_written","principal":"admin"`, `"action":"denied"`, `"action":"admin_restored"`} {
			if !strings.Contains(log, entry) {
				return fmt.Errorf("no %s in\n%s", entry, log)
			}
		}
		return nil
	})
}

func TestCertificatesAreNeverReplacedAndKeysArePrivate(t *testing.T) {
	t.Parallel()
	s := &site{t: t, certs: makeCertificates(t, 3)}
	ctl := func(args ...string) rig.Result {
		return rig.Run(t, rig.Command{Path: rig.Binary(t, "chubbyctl"), Args: append([]string{"certs"}, args...)})
	}
	for line, code := range map[string]int{
		"new " + s.certs + " --members r1=127.0.0.1":        4,
		"new " + t.TempDir() + " --members admin=127.0.0.1": 2,
		"new " + t.TempDir() + " --members ../x=127.0.0.1":  2,
		"new " + t.TempDir():                                2,
		"user " + s.certs + " admin":                        4,
		"user " + s.certs + " ..":                           2,
		"user " + t.TempDir() + " alice":                    3,
	} {
		if result := ctl(strings.Fields(line)...); result.Code != code {
			t.Errorf("certs %s: %+v, want exit %d", line, result, code)
		}
	}
	keys := must(filepath.Glob(s.certs + "/*/*key.pem"))
	for _, key := range keys {
		if mode := must(os.Stat(key)).Mode().Perm(); mode != 0o600 {
			t.Errorf("%s has mode %v", key, mode)
		}
	}
	if len(keys) != 10 {
		t.Errorf("the keys are %q, want two for the CAs and each replica, and one each for converters and admin", keys)
	}
}
