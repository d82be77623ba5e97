package main

import (
	"context"
	"os"
	"strings"

	"golang.org/x/term"
)

const (
	// The alternate screen, with no cursor, on which the terminal cuts long lines short.
	enterScreen = "\x1b[?1049h\x1b[?25l\x1b[?7l"
	leaveScreen = "\x1b[?7h\x1b[?25h\x1b[?1049l"
	cursorHome  = "\x1b[H"
	eraseLine   = "\x1b[2K"
	eraseBelow  = "\x1b[J"
	// leaveKeys are q, Ctrl-C and Ctrl-D.
	leaveKeys     = "qQ\x03\x04"
	defaultHeight = 24
)

// screen is a terminal that is redrawn whole.
type screen struct{ in, out *os.File }

// screen reports whether a person is at both ends, with a terminal that can do that.
func (a *app) screen() (screen, bool) {
	in, _ := a.stdin.(*os.File)
	out, _ := a.stdout.(*os.File)
	return screen{in, out}, in != nil && out != nil && term.IsTerminal(int(in.Fd())) && term.IsTerminal(int(out.Fd())) && os.Getenv("TERM") != "dumb"
}

// enter takes the terminal until leave is called. The context ends when the person asks to leave.
func (s screen) enter(ctx context.Context) (_ context.Context, leave func(), _ error) {
	before, err := term.MakeRaw(int(s.in.Fd()))
	if err != nil {
		return nil, nil, err
	}
	_, _ = s.out.WriteString(enterScreen) // The first draw reports a failure.
	ctx, cancel := context.WithCancel(ctx)
	go func() { // A read cannot be cancelled, and is left to the end of the process.
		defer cancel()
		for keys := make([]byte, 64); ; {
			if n, err := s.in.Read(keys); err != nil || strings.ContainsAny(string(keys[:n]), leaveKeys) {
				return
			}
		}
	}()
	return ctx, func() {
		cancel()
		_, _ = s.out.WriteString(leaveScreen)
		_ = term.Restore(int(s.in.Fd()), before)
	}, nil
}

func (s screen) height() int {
	if _, height, err := term.GetSize(int(s.out.Fd())); err == nil && height > 0 {
		return height
	}
	return defaultHeight
}

// draw shows the lines that fit. They must be printable.
func (s screen) draw(lines []string) error {
	lines = lines[:min(len(lines), s.height())]
	_, err := s.out.WriteString(cursorHome + eraseLine + strings.Join(lines, "\r\n"+eraseLine) + eraseBelow)
	return err
}
