package main

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"syscall"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbyctl/internal/job"
)

// The exit statuses, on which scripts rely.
const (
	exitOther       = 1
	exitUsage       = 2
	exitNotFound    = 3
	exitConflict    = 4
	exitPermission  = 5
	exitUnavailable = 6
	exitLockLost    = 7
)

// exitStatuses has every kind of error whose status is not exitOther.
var exitStatuses = map[api.Kind]int{
	api.ErrInvalid:         exitUsage,
	api.ErrTooLarge:        exitUsage,
	api.ErrOverLimit:       exitUsage,
	api.ErrNoSpace:         exitUsage,
	api.ErrWrongType:       exitUsage,
	api.ErrNotFound:        exitNotFound,
	api.ErrStaleHandle:     exitNotFound,
	api.ErrExists:          exitConflict,
	api.ErrNotEmpty:        exitConflict,
	api.ErrConditionFailed: exitConflict,
	api.ErrBusy:            exitConflict,
	api.ErrStaleSequencer:  exitConflict,
	api.ErrPermission:      exitPermission,
	api.ErrUnauthenticated: exitPermission,
	api.ErrOverloaded:      exitUnavailable,
	api.ErrUnavailable:     exitUnavailable,
	api.ErrOutcomeUnknown:  exitUnavailable,
	api.ErrNotMaster:       exitUnavailable,
	api.ErrSessionExpired:  exitUnavailable,
	api.ErrNotHeld:         exitLockLost,
}

// exitStatus is an error that sets the exit status and prints nothing.
type exitStatus int

func (s exitStatus) Error() string { return "exit status " + strconv.Itoa(int(s)) }

// signalStatus is the status that shells give a process ended by the signal.
func signalStatus(signal os.Signal) exitStatus {
	number, _ := signal.(syscall.Signal)
	return exitStatus(128 + int(number))
}

// report prints err and returns its exit status.
func (a *app) report(err error) int {
	if err == nil {
		return 0
	}
	if status, ok := errors.AsType[exitStatus](err); ok {
		return int(status)
	}
	kind := api.KindOf(err)
	if !errors.Is(err, kind) {
		kind = "other" // Not a fault in Chubby, as KindOf supposes: a full disk, say.
	}
	if a.json {
		// Nothing is left to tell of a failure to write here.
		_ = writeJSON(a.stderr, struct {
			Kind    api.Kind `json:"kind"`
			Message string   `json:"message"`
		}{kind, err.Error()})
	} else {
		a.notef("%v", err)
	}
	if failure, ok := errors.AsType[*job.StartError](err); ok {
		return failure.Status
	}
	if status, ok := exitStatuses[kind]; ok {
		return status
	}
	return exitOther
}

// notef prints one line for people on standard error.
func (a *app) notef(format string, args ...any) {
	_, _ = fmt.Fprintf(a.stderr, "chubbyctl: %s\n", printable(fmt.Sprintf(format, args...)))
}
