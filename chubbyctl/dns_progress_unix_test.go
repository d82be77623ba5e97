//go:build unix

package main

import (
	"io"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/creack/pty"

	"github.com/chubby/chubby/chubbytest"
)

// pause is empty input that takes a while to end.
type pause time.Duration

func (p pause) Read([]byte) (int, error) {
	time.Sleep(time.Duration(p))
	return 0, io.EOF
}

func TestALongImportShowsProgressOnlyOnATerminal(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	slowImport := func() *process {
		p := prepareCtl(t, cell, "dns", "import", "-")
		// More than a pipe holds, so the pause starts once the command is reading.
		p.cmd.Stdin = io.MultiReader(strings.NewReader("z. 1 SOA a b 1 1 1 1 1"+strings.Repeat("\n", 2<<20)), pause(progressDelay))
		return p
	}
	piped := slowImport().start()
	if piped.exits(0); piped.stderr.String() != "" {
		t.Errorf("a pipe got %q", &piped.stderr)
	}

	screen, terminal, err := pty.Open()
	if err != nil {
		t.Fatal(err)
	}
	defer screen.Close()
	defer terminal.Close()
	var shown transcript
	go func() { _, _ = io.Copy(&shown, screen) }()
	p := slowImport()
	p.cmd.Stdout, p.cmd.Stderr = terminal, terminal
	p.start().exits(0)
	shown.await(t, "imported")
	if !regexp.MustCompile(`^(\rreading +\[[= ]+\] +\d+%)+\r +\rimported z\.`).MatchString(shown.String()) {
		t.Errorf("the terminal shows %q", &shown)
	}
}
