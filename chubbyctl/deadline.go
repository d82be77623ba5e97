package main

import (
	"cmp"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbyctl/internal/job"
	"github.com/chubby/chubby/internal/lease"
)

const (
	// The margin is the least time from SIGTERM to SIGKILL: a twentieth of the lease, within these bounds.
	minMargin = 100 * time.Millisecond
	maxMargin = 500 * time.Millisecond
	// maxKillLead bounds the time that SIGKILL is given to work on a busy machine.
	maxKillLead = time.Second
	// leaseLeftPercent of a lease is the least that is left between renewals in a healthy cell.
	leaseLeftPercent = 60 - lease.DriftPercent
	// failOverRoom is an outage that a command should not notice. A change of master takes about a second.
	failOverRoom = 3 * time.Second
)

// holdTerms decide when a lock's command is ended.
type holdTerms struct {
	// lease is zero where the cell chooses, which is never less than its default.
	lease, lockDelay time.Duration
	rideOut          bool
}

// deadline returns when the command must be ended if the lease, which is safe
// until the given time, is not renewed.
func (t holdTerms) deadline(safeUntil time.Time) job.Deadline {
	if t.rideOut {
		// The library gives the session up then. This is for a chubbyctl that is stopped and cannot.
		expiry := safeUntil.Add(api.DefaultGrace)
		return job.Deadline{Term: expiry, Kill: expiry.Add(job.KillAfter)}
	}
	length := cmp.Or(t.lease, api.DefaultLease)
	margin := min(max(length/20, minMargin), maxMargin)
	delay := t.lockDelay * (100 - lease.DriftPercent) / 100 // The master's clock times it.
	// A short lease has no room for a change of master, so it borrows from the lock-delay.
	room := length*leaseLeftPercent/100 - 2*margin
	borrowed := min(max(failOverRoom-room, 0), delay/2)
	kill := delay - min(max((length-time.Second)/10, minMargin), maxKillLead)
	return job.Deadline{Term: safeUntil.Add(min(borrowed-2*margin, kill-margin)), Kill: safeUntil.Add(kill)}
}
