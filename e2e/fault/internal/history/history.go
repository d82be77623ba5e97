// Package history records what clients of a cell did and saw, and checks that
// against the guarantees. No check depends on how fast anything ran.
package history

import (
	"fmt"
	"math"
	"time"

	"golang.org/x/sys/unix"
)

// Time is a reading of the machine's monotonic clock, which all processes share.
type Time int64

// never is when a call of unknown outcome returns.
const never = Time(math.MaxInt64)

// Now reads the clock.
func Now() Time {
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &now); err != nil {
		panic(err)
	}
	return Time(now.Nano())
}

// Before returns a Time that is no later than t.
func Before(t time.Time) Time { return Now() + Time(time.Until(t)) }

// Kind is what a call does.
type Kind string

// Calls on a directory of two files, in which no value is written twice and "" means absent.
const (
	Read Kind = "read"
	// List reads the checksums of both files at one moment.
	List  Kind = "list"
	Write Kind = "write"
	// Swap writes Value, or deletes if that is "", if the file holds Expected.
	Swap Kind = "swap"
	// Commit writes Value to both files if the one named holds Expected.
	Commit Kind = "commit"
)

// Append creates the file Value, which is never changed again.
const Append Kind = "append"

// Calls on a lock, whose holds are named by their fences.
const (
	Acquire Kind = "acquire"
	Release Kind = "release"
	// Check asks if a hold lasts, and Fenced writes on condition that it does.
	Check  Kind = "check"
	Fenced Kind = "fenced"
)

// Outcome is how a call ended.
type Outcome string

const (
	// Unknown is also the outcome of a call whose process was killed.
	Unknown Outcome = ""
	// OK means that the call took effect.
	OK Outcome = "ok"
	// Refused means that the call's condition did not hold.
	Refused Outcome = "refused"
	// Failed means an error that promises that nothing has changed.
	Failed Outcome = "failed"
	// Broken means an error that no fault excuses.
	Broken Outcome = "broken"
)

// Op is one call.
type Op struct {
	// Thread makes one call at a time, through Entry.
	Thread, Entry string
	Kind          Kind
	// Path is the directory or the lock, and File is 0 or 1.
	Path string
	File int `json:",omitzero"`
	// Value is what was written or read.
	Value, Expected string    `json:",omitzero"`
	Checksums       [2]uint64 `json:",omitzero"`

	Fence  uint64 `json:",omitzero"`
	Shared bool   `json:",omitzero"`
	// SafeUntil is how long the library promised that the hold would last.
	SafeUntil Time          `json:",omitzero"`
	LockDelay time.Duration `json:",omitzero"`

	Call, Return Time
	Outcome      Outcome `json:",omitzero"`
	Error        string  `json:",omitzero"`
}

// FilePath returns the path of file 0 or 1 of a directory.
func FilePath(directory string, file int) string { return fmt.Sprintf("%s/%d", directory, file) }

// Target returns the path of the file that the call names.
func (op Op) Target() string {
	if op.Kind == Append {
		return op.Path + "/" + op.Value
	}
	return FilePath(op.Path, op.File)
}

// Writes returns the paths to which the call writes Value if it succeeds.
func (op Op) Writes() []string {
	switch {
	case op.Kind == Commit:
		return []string{FilePath(op.Path, 0), FilePath(op.Path, 1)}
	case op.Kind == Write, op.Kind == Append, op.Kind == Swap && op.Value != "":
		return []string{op.Target()}
	}
	return nil
}

func (op Op) String() string {
	var text string
	switch op.Kind {
	case Read, Write, Append:
		text = fmt.Sprintf("%s %q", op.Target(), op.Value)
	case List:
		text = fmt.Sprintf("%s %x", op.Path, op.Checksums)
	case Swap, Commit:
		text = fmt.Sprintf("%s %q to %q", op.Target(), op.Expected, op.Value)
	default:
		text = fmt.Sprintf("%s hold %d", op.Path, op.Fence)
		if op.Shared {
			text += " shared"
		}
	}
	if op.Outcome == Unknown {
		return fmt.Sprintf("%s %s: unknown", op.Kind, text)
	}
	return fmt.Sprintf("%s %s: %s", op.Kind, text, op.Outcome)
}
