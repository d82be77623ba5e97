//go:build unix

package main

import (
	"os"
	"syscall"
)

// commandSignals mean nothing to chubbyctl, and are passed on to its command.
var commandSignals = []os.Signal{syscall.SIGUSR1, syscall.SIGUSR2, syscall.SIGWINCH}
