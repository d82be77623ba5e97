// Package job runs a command that cannot outlive its deadline, or this process.
//
// A process that has been killed or stopped can enforce nothing, so the
// command's parent is a guardian: this program again, in a process group of its
// own. The guardian is sent deadlines over a socket. It ends the command's
// process group when one passes, and kills it when the socket closes.
package job

import (
	"errors"
	"io/fs"
	"os/exec"
	"time"
)

// KillAfter is how long processes have between SIGTERM and SIGKILL, where no deadline comes sooner.
const KillAfter = 2 * time.Second

// StartRoom is the least time before its deadline at which a command is started. With less, it waits for Extend.
const StartRoom = 500 * time.Millisecond

// Deadline says when a job is sent SIGTERM and SIGKILL. The zero Deadline is never.
type Deadline struct{ Term, Kill time.Time }

// Result is how a job ended. By then all of its processes have.
type Result struct {
	// Status is the command's exit status, or 128 plus the signal that ended it.
	Status int
	// CutShort says that the deadline or End came before the command had exited.
	CutShort bool
	// Err is a *StartError, or says that the guardian died.
	Err error
}

// StartError says that a command could not be run.
type StartError struct {
	Message string
	// Status is what a shell would return: 127 if there is no such command, else 126.
	Status int
}

func (e *StartError) Error() string { return e.Message }

func startError(name string, err error) *StartError {
	status := 126
	if errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
		status = 127
	}
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	return &StartError{"cannot run " + name + ": " + err.Error(), status}
}

// Command is a program that has been found, and its arguments.
type Command struct {
	Path string
	Args []string
}

// Find looks for args[0] as a shell would.
func Find(args []string) (Command, error) {
	if err := supported(); err != nil {
		return Command{}, err
	}
	path, err := exec.LookPath(args[0])
	if err != nil && !errors.Is(err, exec.ErrDot) {
		return Command{}, startError(args[0], err)
	}
	return Command{path, args}, nil
}
