//go:build unix

package main

import (
	"io"
	"os"
	"os/exec"
	"sync"
	"testing"

	"github.com/creack/pty"

	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/internal/testenv"
)

// TestAtAnInteractiveShell types at a real shell. What it awaits is computed, so that the echo of the typing cannot match.
func TestAtAnInteractiveShell(t *testing.T) {
	t.Parallel()
	shell := exec.Command(testenv.Tool(t, "bash"), "--norc", "--noprofile", "--noediting", "-i")
	shell.Env = append(append(os.Environ(), environment(chubbytest.Start(t))...),
		"PS1=[$?]", "HISTFILE=", "LOCK=chubbyctl lock "+lockPath+" --",
		`ASK=echo "ready $0"; read line; echo "got $line"`)
	terminal, err := pty.Start(shell)
	if err != nil {
		testenv.Missing(t, "a pseudo-terminal: "+err.Error())
	}
	var screen transcript
	var reader sync.WaitGroup
	reader.Go(func() { _, _ = io.Copy(&screen, terminal) })
	t.Cleanup(func() {
		_ = shell.Process.Kill() // The terminal hangs up, which ends what ran on it.
		_ = shell.Wait()
		terminal.Close()
		reader.Wait()
	})
	const ctrlC, ctrlZ = "\x03", "\x1a"
	for _, step := range []struct{ keys, want string }{
		// Typed alone, the command has the terminal from the start.
		{`$LOCK sh -c "$ASK" alone` + "\n", "ready alone"},
		{ctrlZ, "cannot be suspended"},
		{"one\n", "got one\r\n[0]"},
		{`$LOCK sh -c "$ASK" interrupted` + "\n", "ready interrupted"},
		{ctrlC, "[130]"},
		// In a script it borrows the terminal, and the script has it back afterwards.
		{`sh -c '$LOCK sh -c "$ASK" inner; sh -c "$ASK" outer'` + "\n", "ready inner"},
		{"two\n", "got two\r\nready outer"},
		{"three\n", "got three\r\n[0]"},
		// In the background it leaves the terminal to the shell until it is brought forward.
		{`$LOCK sh -c "$ASK" behind &` + "\n", "waiting for the terminal"},
		{"echo $((6*7))th\n", "42th"},
		{"fg\nfour\n", "got four\r\n[0]"},
	} {
		if _, err := terminal.WriteString(step.keys); err != nil {
			t.Fatal(err)
		}
		screen.await(t, step.want)
	}
}
