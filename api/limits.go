// Package api holds what every part of Chubby agrees on: error kinds, paths,
// sequencers and limits. The protocol itself is in package chubbyv1.
package api

import "time"

// Limits on sizes and counts. docs/limits.md says what happens past each.
const (
	// MaxFileSize is the most bytes that a file holds.
	MaxFileSize = 256 << 10
	// MaxPathLength is the most bytes in a path after /ls/<cell>.
	MaxPathLength = 4096
	// MaxComponentLength is the most bytes in one component of a path.
	MaxComponentLength = 255
	// MaxPageSize is the most entries in one page of a directory listing.
	MaxPageSize = 1000
	// MaxCommitItems bounds each of a Commit's operations, conditions and sequencers.
	MaxCommitItems = 1024
	// MaxCommitBytes bounds the paths and contents of one Commit's operations together.
	MaxCommitBytes = 1 << 20
	// MaxMessageSize is the largest protocol message.
	MaxMessageSize = 4 << 20
	// MaxRenewals is the most renewals in one KeepAlive message.
	MaxRenewals = 4096
	// MaxSlots is the most changing calls that one session has under way.
	MaxSlots = 32768
)

// Limits and defaults for time.
const (
	DefaultLease = 12 * time.Second
	MinLease     = 2 * time.Second
	MaxLease     = 60 * time.Second
	// DefaultGrace is how long a client in jeopardy keeps looking for the master.
	DefaultGrace = 45 * time.Second

	DefaultLockDelay = 5 * time.Second
	MaxLockDelay     = 60 * time.Second

	// MaxTTL is the longest life that a file with an expiry may be given.
	MaxTTL = 100 * 365 * 24 * time.Hour
)

// DefaultPort is where replicas serve the Chubby protocol.
const DefaultPort = 7400

// CheckContents refuses contents that no file can hold.
func CheckContents(contents []byte) error {
	if len(contents) > MaxFileSize {
		return Errorf(ErrTooLarge, "contents of %d bytes are over the limit of %d bytes (256 KiB) for a file", len(contents), MaxFileSize)
	}
	return nil
}

// CheckLease refuses a lease that a session may not ask for. Zero means the default.
func CheckLease(lease time.Duration) error {
	if lease != 0 && (lease < MinLease || lease > MaxLease) {
		return Errorf(ErrInvalid, "a lease of %v is outside the range of 2s to 60s", lease)
	}
	return nil
}

// CheckLockDelay refuses a lock-delay that a handle may not ask for.
func CheckLockDelay(delay time.Duration) error {
	if delay < 0 || delay > MaxLockDelay {
		return Errorf(ErrInvalid, "a lock-delay of %v is outside the range of 0s to 60s", delay)
	}
	return nil
}
