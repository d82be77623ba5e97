//go:build unix

package job

import (
	"math"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// guardianName is the guardian's argv[0]. It has no "chubbyctl" in it, so that
// killing chubbyctl by name leaves the guardian to do its work.
const guardianName = "chubby-guardian"

// The guardian is sent one launch and then orders, and answers with reports. All are gobs.
type (
	launch struct {
		Command    Command
		Term, Kill instant
		// Owner is the process that started the guardian, and OwnerGroup its process group.
		Owner, OwnerGroup int
	}
	order struct {
		Term, Kill instant
		Signal     syscall.Signal
		End        bool
	}
	report struct {
		// Group is set alone, in a report that says that the command has started.
		Group    int
		Status   int
		CutShort bool
		Failure  *StartError
	}
)

// instant is a reading of the machine's monotonic clock. Deadlines travel in
// this form because a time left would be wrong if its sender were stopped just
// before sending it.
type instant time.Duration

const never instant = math.MaxInt64

func now() instant {
	var t unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &t); err != nil {
		panic(err) // Go's own timers depend on this clock.
	}
	return instant(t.Nano())
}

// instantOf converts t, early by at most a millisecond and never late.
func instantOf(t time.Time) instant {
	if t.IsZero() {
		return never
	}
	for {
		before, left := now(), time.Until(t)
		if now()-before < instant(time.Millisecond) {
			return before + instant(left)
		}
	}
}
