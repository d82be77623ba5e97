package e2e

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

func startMirror(source, target *rig.Cell, from, to string, args ...string) *rig.Server {
	return target.Converter("mirror", append(args, "--from", strings.Join(source.Addresses(), ","), "--from-path", from, "--to-path", to)...)
}

// awaitOutput waits until what show gives matches a pattern.
func awaitOutput(t *testing.T, pattern string, show func() string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if got := show(); !regexp.MustCompile(pattern).MatchString(got) {
			return fmt.Errorf("no %s in\n%s", pattern, got)
		}
		return nil
	})
}

func awaitCtl(t *testing.T, cell *rig.Cell, pattern string, args ...string) {
	t.Helper()
	awaitOutput(t, pattern, func() string {
		result := cell.TryCtl(args...)
		return result.Stdout + result.Stderr
	})
}

func wantExit(t *testing.T, got rig.Result, code int, text string) {
	t.Helper()
	if got.Code != code || !strings.Contains(got.Stderr, text) {
		t.Fatalf("got %+v; want status %d and %q", got, code, text)
	}
}

func TestAGlobalNameResolvesThroughALocalBridge(t *testing.T) {
	t.Parallel()
	global, local := rig.Dev(t, "--cell-name", "global"), rig.Dev(t, "--cell-name", "east")
	bridge := local.Replicas[0]
	local.Ctl("register", "own.east", "--addr", "192.0.2.9:80", "--permanent")
	worker := startMirror(global, local, "/ls/global/names", "/ls/local/names")
	startMirror(global, local, "/ls/global/names", "/ls/local/names")
	startMirror(global, local, "/ls/global/zones", "/ls/local/zones")

	registered := global.StartCtl("register", "0.web.prod", "--addr", "192.0.2.1:80")
	elected := global.StartCtl("elect", "primary.db", "--addr", "192.0.2.2:5432", "--lease", "3s", "--lock-delay", "0", "--", "sleep", "1000")
	zone := global.CtlCommand("dns", "import", "/dev/stdin", "--origin", "example.test")
	zone.Stdin = "$TTL 60\n@ SOA ns admin 1 60 60 60 60\n@ NS ns\nns A 192.0.2.53\nwww A 192.0.2.3\n"
	rig.Output(t, zone)
	bridge.AwaitDig([]string{"192.0.2.1"}, "web.prod.chubby.internal")
	bridge.AwaitDig([]string{"192.0.2.2"}, "primary.db.chubby.internal")
	bridge.AwaitDig([]string{"192.0.2.3"}, "www.example.test")
	wantExit(t, local.TryCtl("elect", "primary.db", "--addr", "192.0.2.4:1", "--", "true"), 5, "read-only copy")

	worker.Kill()
	registered.Terminate()
	elected.Kill()
	global.Ctl("dns", "rm", "example.test")
	for _, name := range []string{"web.prod.chubby.internal", "primary.db.chubby.internal", "www.example.test"} {
		bridge.AwaitDig(nil, name)
	}
	bridge.AwaitDig([]string{"192.0.2.9"}, "own.east.chubby.internal")
}

func TestAnOperatorSeesLagAndRebindsAndReleasesACopy(t *testing.T) {
	t.Parallel()
	const original, copied = "/ls/global/master/colour", "/ls/local/master/colour"
	global, local := rig.Dev(t, "--cell-name", "global"), rig.Dev(t)
	global.Ctl("put", "-p", original, "blue")
	mirror := startMirror(global, local, "/ls/global/master", "/ls/local/master")
	awaitCtl(t, local, `(?m)^/ls/local/master +\S+ +worker +\S+ +0$`, "status")
	awaitCtl(t, local, "kept by the mirror master", "stat", copied)
	wantExit(t, local.TryCtl("put", copied, "red"), 5, "change the source")

	mirror.Pause()
	var written struct{ Revision string }
	if err := json.Unmarshal([]byte(global.Ctl("put", "--json", original, "green")), &written); err != nil {
		t.Fatal(err)
	}
	read := []string{"cat", copied, "--at-least", written.Revision}
	if old, own := local.Ctl("cat", copied), local.Ctl(append(read, "--cells", "global="+global.Addresses()[0])...); old != "blue" || own != "green" {
		t.Errorf("the copy is %q, and the writer reads %q", old, own)
	}
	wantExit(t, local.TryCtl(read...), 6, "is behind")
	wantExit(t, local.TryCtl("cat", copied, "--at-least", ""), 2, "not a revision")
	mirror.Resume()
	awaitCtl(t, local, "^green$", read...)

	global.Replicas[0].Kill()
	awaitOutput(t, `(?m)^chubby_mirror_lag_seconds ([2-9]|\d\d)`, func() string {
		page, _ := mirror.Health("/metrics") // A failure leaves it empty.
		return page
	})
	awaitCtl(t, local, `"trouble":"the source cell cannot be reached".*"lag_ms":([2-9]\d{3}|\d{5})`, "status", "--json")
	mirror.Terminate()

	other := rig.Dev(t, "--cell-name", "global")
	other.Ctl("put", "-p", "/ls/global/master/size", "large")
	mirror = rig.NewServer(t, "mirror", "--from", other.Addresses()[0], "--from-path", "/ls/global/master", "--cell", local.Addresses()[0], "--to-path", "/ls/local/master")
	mirror.Start()
	awaitOutput(t, "chubbyctl mirror rebind /ls/local/master", mirror.Stderr)
	awaitCtl(t, local, "^colour\n$", "ls", "/ls/local/master")
	wantExit(t, local.TryCtl("mirror", "rebind", "/ls/local/names", "--yes"), 3, "not the --to-path")
	local.Ctl("mirror", "rebind", "/ls/local/master", "--yes")
	awaitCtl(t, local, "^size\n$", "ls", "/ls/local/master")

	wantExit(t, local.TryCtl("mirror", "release", "/ls/local/master", "--yes"), 4, "stop all of them first")
	mirror.Terminate()
	local.Ctl("mirror", "release", "/ls/local/master", "--yes")
	local.Ctl("rm", "-r", "/ls/local/master")
	local.Ctl("rm", "/ls/local/mirrors")
}

func TestAMirrorJoinsTwoCellsThatHaveTheirOwnAuthorities(t *testing.T) {
	t.Parallel()
	secure := func(name string) (cell *rig.Cell, folder func(string) string, ctl func(...string) string) {
		certs := filepath.Join(t.TempDir(), "certs")
		for _, args := range [][]string{{"certs", "new", certs, "--members", "r1=" + rig.Host}, {"certs", "user", certs, "mirror"}} {
			rig.Output(t, rig.Command{Path: rig.Binary(t, "chubbyctl"), Args: args})
		}
		folder = func(name string) string { return filepath.Join(certs, name) }
		cell = rig.Dev(t, "--cell-name", name, "--certs", folder("converter"))
		return cell, folder, func(args ...string) string {
			return cell.Ctl(slices.Concat([]string{"--certs", folder("admin")}, args)...)
		}
	}
	global, globalFolder, globalCtl := secure("global")
	local, localFolder, localCtl := secure("east")
	// The steps of docs/mirrors.md.
	globalCtl("put", "/ls/global/acl/staff", "admin\nmirror\n")
	globalCtl("mkdir", "/ls/global/master")
	globalCtl("acl", "set", "/ls/global/master", "--read", "staff")
	globalCtl("put", "/ls/global/master/colour", "blue")
	localCtl("put", "/ls/local/acl/mirrors", "admin\nmirror\n")
	for _, dir := range []string{"/ls/local/mirrors", "/ls/local/master"} {
		localCtl("mkdir", dir)
		localCtl("acl", "set", dir, "--read", "mirrors", "--write", "mirrors", "--change", "mirrors")
	}
	localCtl("put", "/ls/local/acl/staff", "admin\n")
	theirs, ours := globalFolder("mirror"), localFolder("mirror")
	startMirror(global, local, "/ls/global/master", "/ls/local/master",
		"--cell-ca", ours+"/ca.pem", "--cell-cert", ours+"/cert.pem", "--cell-key", ours+"/key.pem",
		"--from-ca", theirs+"/ca.pem", "--from-cert", theirs+"/cert.pem", "--from-key", theirs+"/key.pem")
	if got := localCtl("cat", "/ls/local/master/colour"); got != "blue" {
		t.Errorf("the copy is %q", got)
	}
}
