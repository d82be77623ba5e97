// Command chubbyd is Chubby's server: a replica, a converter, or a whole cell for
// development. It holds only configuration and wiring; each role has a file.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"syscall"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

func main() {
	if os.Getenv("GOGC") == "" {
		keepHeadroom(0)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // A second signal ends the process at once.
	command := newCommand(os.Environ(), (*process).run)
	if err := command.ExecuteContext(ctx); err != nil {
		fault, failed := errors.AsType[failure](err)
		if !fault.logged {
			fmt.Fprintln(os.Stderr, "chubbyd:", oneLine(err.Error()))
		}
		if failed {
			os.Exit(exitFailure)
		}
		os.Exit(exitUsage)
	}
}

// failure is an error in starting or running. Any other is a fault in the settings.
type failure struct {
	error
	// logged means that it is in the JSON log, whose readers expect no other kind of line.
	logged bool
}

// oneLine keeps a message, which may quote users' text, to one printable line.
func oneLine(message string) string {
	var line strings.Builder
	for _, r := range strings.Join(strings.Fields(message), " ") {
		if strconv.IsPrint(r) {
			line.WriteRune(r)
		} else {
			line.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return line.String()
}
