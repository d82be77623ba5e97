package access

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

// TestTheManualsCommandsWork runs the shell blocks of docs/security.md as one script, with only the ports changed.
func TestTheManualsCommandsWork(t *testing.T) {
	t.Parallel()
	testenv.Tool(t, "curl")
	page := string(must(os.ReadFile(filepath.Join(rig.Root(t), "docs", "security.md"))))
	script := "set -e\ntrap 'kill $servers; wait' EXIT\n"
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(page, -1) {
		script += block[1]
	}
	port := func() string { return fmt.Sprint(rig.Port(t)) }
	cell, rest := port(), port()
	command := rig.Shell(t, strings.NewReplacer(
		" &\n", " >/dev/null & servers=\"$servers $!\"\n",
		"r1=127.0.0.1", "r1=127.0.0.1:"+port(), "7491", port(), "7480", rest,
		"curl ", "curl --retry 20 --retry-connrefused ", "chubbyctl ", "chubbyctl --wait 40s ",
	).Replace(script))
	command.Env = append(command.Env, "CHUBBY_PORT="+cell, "CHUBBY_CELL=127.0.0.1:"+cell, "CHUBBY_REST_PORT="+rest, "CHUBBY_HEALTH_PORT="+port())
	if output := rig.Output(t, command); !strings.Contains(output, "\nadmin\n") || !strings.HasSuffix(output, "0.25") {
		t.Fatalf("the commands print %q", output)
	}
}
