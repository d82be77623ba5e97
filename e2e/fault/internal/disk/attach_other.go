//go:build !linux

package disk

import "errors"

// Attach calls start, and fails.
func (*Disk) Attach(start func()) error {
	start()
	return errors.New("stalling a disk needs Linux")
}
