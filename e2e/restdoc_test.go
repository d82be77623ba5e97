package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/testenv"
)

// TestRESTManualExamples types the page's commands into one shell, and compares what each prints.
func TestRESTManualExamples(t *testing.T) {
	t.Parallel()
	testenv.Tool(t, "curl")
	testenv.Tool(t, "jq")
	page, err := os.ReadFile(filepath.Join(rig.Root(t), "docs", "rest.md"))
	if err != nil {
		t.Fatal(err)
	}
	var commands, outputs []string
	for _, block := range regexp.MustCompile("(?s)```console(\n.*?)\n```").FindAllStringSubmatch(string(page), -1) {
		for _, step := range strings.Split(block[1], "\n$ ")[1:] {
			command, output, _ := strings.Cut(step, "\n")
			commands, outputs = append(commands, command), append(outputs, output)
		}
	}

	const mark = "=next="
	server := rig.Dev(t).Replicas[0]
	script := "export CHUBBY_CELL=" + server.Addr("port") + "\n" + strings.Join(commands, "\necho "+mark+"\n")
	result := rig.Run(t, rig.Shell(t, strings.ReplaceAll(script, "127.0.0.1:7480", server.Addr("rest-port"))))
	printed := strings.Split(result.Stdout, mark)
	if len(printed) != len(commands) {
		t.Fatalf("%d commands printed %+v", len(commands), result)
	}
	for i, want := range outputs {
		pattern := "^" + strings.ReplaceAll(regexp.QuoteMeta(want), "…", ".*") + "$"
		if got := strings.TrimSpace(printed[i]); !regexp.MustCompile(pattern).MatchString(got) {
			t.Errorf("$ %s\n got %s\nwant %s\n%s", commands[i], got, want, result.Stderr)
		}
	}
}
