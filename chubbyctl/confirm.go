package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
)

const maxAnswer = 256

// yesFlag gives a destructive command the flag that skips its question.
func yesFlag(cmd *cobra.Command) *bool { return cmd.Flags().BoolP("yes", "y", false, "do not ask") }

// confirm says what is about to be done and, unless yes, asks. It returns nil to go on.
func (a *app) confirm(ctx context.Context, yes bool, plan string) error {
	a.notef("%s", plan)
	if yes {
		return nil
	}
	_, _ = fmt.Fprint(a.stderr, "Go on? [y/N] ")
	answers := make(chan string, 1)
	go func() { // A read cannot be cancelled, and is left to the end of the process.
		line, _ := bufio.NewReader(io.LimitReader(a.stdin, maxAnswer)).ReadString('\n')
		answers <- line
	}()
	select {
	case <-ctx.Done():
		_, _ = fmt.Fprintln(a.stderr)
		return context.Cause(ctx)
	case line := <-answers:
		switch answer := strings.ToLower(strings.TrimSpace(line)); {
		case answer == "y" || answer == "yes":
			return nil
		case line == "":
			_, _ = fmt.Fprintln(a.stderr)
			return usagef("there was no answer, so nothing was done; give --yes to go on without asking")
		}
		return errors.New("nothing was done")
	}
}
