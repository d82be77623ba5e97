package main

import (
	"errors"
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/internal/testenv"
)

// TestScripts runs testdata/script. The scripts share a cell, each in a directory of its own.
func TestScripts(t *testing.T) {
	t.Parallel()
	testenv.Tool(t, "sh")
	cell := chubbytest.Start(t)
	testscript.Run(t, testscript.Params{
		Dir: "testdata/script",
		Setup: func(env *testscript.Env) error {
			for _, pair := range environment(cell) {
				key, value, _ := strings.Cut(pair, "=")
				env.Setenv(key, value)
			}
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){"exits": exitsCommand},
	})
}

// exitsCommand is "exits STATUS PROGRAM ARGS...".
func exitsCommand(ts *testscript.TestScript, _ bool, args []string) {
	want, err := strconv.Atoi(args[0])
	ts.Check(err)
	err = ts.Exec(args[1], args[2:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || exit.ExitCode() != want {
		ts.Fatalf("got %v, want exit status %d", err, want)
	}
}
