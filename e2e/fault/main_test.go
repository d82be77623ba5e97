package fault

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"testing"

	"github.com/chubby/chubby/e2e/internal/rig"
)

// childVariable turns the test binary into a client that can be killed and paused.
const childVariable = "FAULT_TEST_CHILD"

// child is what such a process does. One field is set.
type child struct {
	Worker *worker
	Holder *holder
}

func TestMain(m *testing.M) {
	if text := os.Getenv(childVariable); text != "" {
		fmt.Fprintln(os.Stderr, runChild(text))
		os.Exit(1)
	}
	// These tests mostly wait for timeouts, so more of them fit than there are cores.
	_ = flag.Set("test.parallel", "4") // The command line is parsed later, and wins.
	rig.Main(m)
}

// runChild returns only if something is wrong.
func runChild(text string) error {
	var c child
	if err := json.Unmarshal([]byte(text), &c); err != nil {
		return err
	}
	if c.Worker != nil {
		return c.Worker.run()
	}
	return c.Holder.run()
}

func startChild(t *testing.T, c child) *rig.Process {
	t.Helper()
	self, err := os.Executable()
	check(t, err)
	text, err := json.Marshal(c)
	check(t, err)
	return rig.Start(t, rig.Command{Path: self, Env: []string{childVariable + "=" + string(text)}})
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
