package main

import (
	"fmt"
	"io"
	"strings"
	"time"
)

const (
	// progressDelay keeps the bar away from work that is over at once.
	progressDelay    = 200 * time.Millisecond
	progressInterval = 100 * time.Millisecond
	progressWidth    = 30
)

// progressBar shows how long work is going, on one line of a terminal and nowhere else.
type progressBar struct {
	// out is nil if nothing is to be shown.
	out  io.Writer
	next time.Time
	// shown is the length of the line that is on the screen.
	shown int
}

func (a *app) newProgressBar() *progressBar {
	if a.json || !isTerminal(a.stderr) {
		return &progressBar{}
	}
	return &progressBar{out: a.stderr, next: time.Now().Add(progressDelay)}
}

// stage returns the function that reports one part of the work.
func (b *progressBar) stage(name string) func(done, total int) {
	return func(done, total int) {
		if b.out == nil || total == 0 || time.Now().Before(b.next) {
			return
		}
		percent := int(int64(done) * 100 / int64(total))
		line := fmt.Sprintf("%-8s [%-*s] %3d%%", name, progressWidth, strings.Repeat("=", percent*progressWidth/100), percent)
		_, _ = fmt.Fprint(b.out, "\r", line) // The work matters, and the bar does not.
		b.next, b.shown = time.Now().Add(progressInterval), len(line)
	}
}

func (b *progressBar) clear() {
	if b.shown > 0 {
		_, _ = fmt.Fprint(b.out, "\r", strings.Repeat(" ", b.shown), "\r")
		b.shown = 0
	}
}
