package rules

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/record"
)

// A writer numbers its calls as a session does, but has no lease: each of its slots is
// a receipt, which is kept for maxKeep after its last call. Every copy of a call has a
// reading of the cell's clock from before any could take effect, and is good for less
// time than that. The clock is stored with each commit, and so with each receipt's removal.

const (
	maxWriterAge = maxKeep - time.Minute
	maxWriterID  = 64
)

// Clock returns the reading that writers are given, which is never 0.
func (m *Master) Clock(now Now) int64 { return m.clockStart + now.Mono.Milliseconds() + 1 }

func checkWriter(header *chubbyv1.Call) error {
	switch w := header.GetWriter(); {
	case w == nil:
		return nil
	case header.GetSession() != "" || header.GetNumber() == 0:
		return api.Errorf(api.ErrInvalid, "a writer's call must have a number, and no session")
	case len(w.GetId()) == 0 || len(w.GetId()) > maxWriterID:
		return api.Errorf(api.ErrInvalid, "a writer's id has 1 to %d bytes", maxWriterID)
	}
	return nil
}

// checkAge is for a call that has not been seen before, or has been forgotten.
func (m *Master) checkAge(w *chubbyv1.Writer) error {
	if w != nil && w.GetSinceMs() < m.Clock(m.now)-maxWriterAge.Milliseconds() {
		return api.Errorf(api.ErrOverLimit, "a writer's call must arrive within %v of when it was first sent", maxWriterAge)
	}
	return nil
}

// slotID starts unlike the text of any receiptID.
func slotID(principal string, header *chubbyv1.Call) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%d%q%s", header.GetSlot(), principal, header.GetWriter().GetId()))
	return base64.RawURLEncoding.EncodeToString(sum[:18])
}

// occupyWriterSlot leaves half of the room to idempotency keys, since a writer can take a session instead.
func (m *Master) occupyWriterSlot(c *Call) error {
	all, principal := &m.receipts, c.who.principal
	if all.bytes >= maxReceiptBytes/2 || all.used[principal] >= maxPrincipalReceiptBytes/2 {
		return api.Errorf(api.ErrOverLimit, "the cell keeps at most %d MiB of answers to writers, and %d MiB for one principal; make the call in a session",
			maxReceiptBytes/2>>20, maxPrincipalReceiptBytes/2>>20)
	}
	if err := m.admitStranger(c.who); err != nil {
		return err
	}
	id := slotID(principal, c.header)
	if c.kept = all.byID[id]; c.kept == nil {
		c.kept = all.add(id, &record.Receipt{Principal: principal, KeepMs: maxKeep.Milliseconds()})
	}
	c.kept.call, c.kept.listeners = c, 1
	if m.timers.Stop(&c.kept.expiry); c.finished {
		m.keepOutcome(c.kept, c)
	}
	return nil
}

// leaveWriterSlot withdraws a waiting call that nobody listens to, since no session's end ever will.
func (m *Master) leaveWriterSlot(c *Call) {
	r := c.kept
	if latest := r.call; !latest.finished && latest.header.GetNumber() == c.header.GetNumber() {
		if r.listeners--; r.listeners == 0 {
			m.withdraw(latest)
			latest.abandoned = true
		}
	}
}
