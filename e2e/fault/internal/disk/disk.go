// Package disk stalls the disk of a process that a test starts, without root:
// its calls of fsync and fdatasync hang, while the rest of it runs on.
package disk

import "sync"

// Disk is the disk as one process sees it. It is safe for concurrent use.
type Disk struct {
	mu sync.Mutex
	// resumed is nil unless the disk is stalled.
	resumed chan struct{}
	stuck   bool
}

// Stall makes every flush hang until Resume.
func (d *Disk) Stall() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.resumed == nil {
		d.resumed = make(chan struct{})
	}
}

// Resume lets flushes go on.
func (d *Disk) Resume() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.resumed != nil {
		close(d.resumed)
	}
	d.resumed, d.stuck = nil, false
}

// Stuck reports whether a flush is hanging.
func (d *Disk) Stuck() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.stuck
}

// flush returns when a flush may go on.
func (d *Disk) flush() {
	d.mu.Lock()
	resumed := d.resumed
	d.stuck = resumed != nil
	d.mu.Unlock()
	if resumed != nil {
		<-resumed
	}
}
