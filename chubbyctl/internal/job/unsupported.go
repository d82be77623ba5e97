//go:build !unix

package job

import (
	"os"
	"runtime"

	"github.com/chubby/chubby/api"
)

func supported() error {
	return api.Errorf(api.ErrInvalid, "running a COMMAND needs Unix process groups, which %s lacks", runtime.GOOS)
}

// Job is never started on this system.
type Job struct{}

// BecomeGuardian does nothing on this system.
func BecomeGuardian() {}

// Start fails on this system.
func Start(Command, []string, Deadline) (*Job, error) { return nil, supported() }

// Extend does nothing on this system.
func (*Job) Extend(Deadline) {}

// Signal does nothing on this system.
func (*Job) Signal(os.Signal) {}

// End does nothing on this system.
func (*Job) End() {}

// Done is never ready on this system.
func (*Job) Done() <-chan Result { return nil }
