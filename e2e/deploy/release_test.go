package deploy

import (
	"crypto/sha256"
	"debug/buildinfo"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

// TestTheArchiveRunsTheREADMEsFirstExample is not parallel, since its compiling would starve the other tests' cells.
func TestTheArchiveRunsTheREADMEsFirstExample(t *testing.T) {
	skipUnderRace(t)
	testenv.Tool(t, "dig")
	testenv.Tool(t, "curl")
	const version = "v1.2.3-test"
	dir, name := t.TempDir(), fmt.Sprintf("chubby_%s_%s_%s", version, runtime.GOOS, runtime.GOARCH)
	slowly(t, rig.Command{Path: "go", Dir: rig.Root(t), Args: []string{
		"run", "./release", "--version", version, "--out", dir, "--platforms", runtime.GOOS + "/" + runtime.GOARCH, "--trimpath=false",
	}})
	if sums := readFile(t, dir, "SHA256SUMS"); sums != fmt.Sprintf("%x  %s.tar.gz\n", sha256.Sum256([]byte(readFile(t, dir, name+".tar.gz"))), name) {
		t.Errorf("the checksums are %q", sums)
	}
	rig.Output(t, rig.Command{Path: testenv.Tool(t, "tar"), Args: []string{"-xzf", name + ".tar.gz"}, Dir: dir})
	top := filepath.Join(dir, name)
	for _, program := range []string{"chubbyd", "chubbyctl"} {
		path := filepath.Join(top, "bin", program)
		if got := rig.Output(t, rig.Command{Path: path, Args: []string{"--version"}}); got != program+" version "+version+"\n" {
			t.Errorf("--version prints %q", got)
		}
		if info, err := buildinfo.ReadFile(path); err != nil || !slices.Contains(info.Settings, debug.BuildSetting{Key: "CGO_ENABLED", Value: "0"}) {
			t.Errorf("%s is not built without cgo (%v)", program, err)
		}
	}
	for file, want := range map[string]string{
		"THIRD-PARTY-LICENCES": "==== go.etcd.io/etcd/server/v3", "configs/chubbyd@.service": "ExecStart", "docs/operations.md": "# Operations",
	} {
		if !strings.Contains(readFile(t, top, file), want) {
			t.Errorf("%s lacks %q", file, want)
		}
	}

	server := rig.NewServer(t, "dev")
	server.Path = filepath.Join(top, "bin", "chubbyd")
	server.Restart()
	shell := func(script string) rig.Command {
		script = strings.NewReplacer("7453", fmt.Sprint(server.Port("dns-port")), "7480", fmt.Sprint(server.Port("rest-port"))).Replace(script)
		return rig.Command{Path: "/bin/sh", Args: []string{"-c", script}, Dir: top, Env: []string{
			"PATH=" + filepath.Join(top, "bin") + ":" + os.Getenv("PATH"), "HOME=" + dir, "no_proxy=*", "CHUBBY_CELL=" + server.Addr("port"),
		}}
	}
	example := regexp.MustCompile("```sh\n(chubbyctl elect .*)&\nsleep .*\n(chubbyctl elect .*)&\n((?s).*?)```").FindStringSubmatch(readFile(t, top, "README.md"))
	if example == nil {
		t.Fatal("the README has no election")
	}
	finds := func(host string) {
		t.Helper()
		testenv.Eventually(t, func() error {
			if got := rig.Run(t, shell(example[3])); !strings.HasPrefix(got.Stdout, host+"\n"+`{"host":"`+host+`"`) {
				return fmt.Errorf("%s gives %+v, want %s", example[3], got, host)
			}
			return nil
		})
	}
	first := rig.Start(t, shell("exec "+example[1]))
	finds("192.0.2.1")
	rig.Start(t, shell("exec "+example[2]))
	first.Terminate()
	finds("192.0.2.2")
}
