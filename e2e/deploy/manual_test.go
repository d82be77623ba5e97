package deploy

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/chubby/chubby/e2e/internal/rig"
)

// TestTheManualsSettingsAreAccepted makes the certificates of docs/operations.md, and checks its files with them.
func TestTheManualsSettingsAreAccepted(t *testing.T) {
	t.Parallel()
	page := readFile(t, rig.Root(t), "docs/operations.md")
	certs := rig.Shell(t, regexp.MustCompile(`chubbyctl certs new .*`).FindString(page))
	certs.Dir = t.TempDir()
	rig.Output(t, certs)
	files := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllStringSubmatch(page, -1)
	for i, role := range []string{"replica", "dns"} {
		file := writeFile(t, role+".yaml", strings.ReplaceAll(files[i][1], "/etc/chubby", certs.Dir))
		got := rig.Run(t, rig.Command{Path: rig.Binary(t, "chubbyd"), Args: []string{role, "--config", file, "--check"}})
		if got.Code != 0 || got.Stderr != "" || !strings.Contains(got.Stdout, filepath.Join(certs.Dir, "certs")) {
			t.Errorf("%s: %+v", role, got)
		}
	}
}
