package rules

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/internal/timers"
)

const (
	maxKeyLength = 255
	maxKeep      = 5 * time.Minute
	keepMark     = time.Minute
	// A receipt counts as its response and receiptOverhead.
	receiptOverhead          = 400
	maxReceiptBytes          = 256 << 20
	maxPrincipalReceiptBytes = 128 << 20
)

// receipts remembers the calls that came with an idempotency key, and the last on each writer's slot.
type receipts struct {
	byID map[string]*receipt
	// bytes is what they take in all, and used what each principal's do.
	bytes int
	used  map[string]int
}

// receipt is a call that is under way or has succeeded. One with a refusal is
// a mark, and is not stored: it answers a late copy of the call from a sender
// that has cancelled or has been refused.
type receipt struct {
	id      string
	stored  *record.Receipt
	call    *Call
	refusal error
	// listeners counts the copies of the call whose callers have not hung up.
	listeners int
	undoing   bool
	size      int
	expiry    timers.Timer
}

func checkIdempotency(header *chubbyv1.Call) error {
	switch given := header.GetIdempotency(); {
	case given == nil:
		return nil
	case header.GetEpoch() == 0 || header.GetNumber() != 0:
		return api.Errorf(api.ErrInvalid, "a call with an idempotency key must name an epoch, and have no number")
	case given.GetKey() == "" || len(given.GetKey()) > maxKeyLength || len(given.GetFingerprint()) > sha256.Size:
		return api.Errorf(api.ErrInvalid, "an idempotency key has 1 to %d bytes, and its fingerprint at most %d", maxKeyLength, sha256.Size)
	case given.GetKeepMs() <= 0 || millis(given.GetKeepMs()) > maxKeep:
		return api.Errorf(api.ErrInvalid, "an idempotency key is kept for 1 ms to %v, not %d ms", maxKeep, given.GetKeepMs())
	}
	return nil
}

func receiptID(principal string, given *chubbyv1.Idempotency) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q%s", principal, given.GetKey()))
	return base64.RawURLEncoding.EncodeToString(sum[:18])
}

func markID(id string, sender uint64) string { return fmt.Sprint(id, "/", sender) }

// mark fails if there is no room.
func (m *Master) mark(id, principal string, sender uint64, refusal error) error {
	if id = markID(id, sender); sender == 0 || m.receipts.byID[id] != nil {
		return nil
	}
	r, err := m.addReceipt(id, principal, &chubbyv1.Idempotency{KeepMs: keepMark.Milliseconds()})
	if err == nil {
		r.refusal = refusal
		m.keepReceipt(r, len(refusal.Error()))
	}
	return err
}

// takeKey reports whether c is new. Otherwise it sees to the answer.
func (m *Master) takeKey(c *Call) bool {
	given := c.header.GetIdempotency()
	id := receiptID(c.who.principal, given)
	r := m.receipts.byID[id]
	var err error
	switch mark := m.receipts.byID[markID(id, given.GetSender())]; {
	case mark != nil:
		err = mark.refusal
	case r == nil:
		if r, err = m.addReceipt(id, c.who.principal, given); err == nil {
			r.call = c
		}
	case !bytes.Equal(r.stored.GetFingerprint(), given.GetFingerprint()):
		err = api.Errorf(api.ErrInvalid, "the idempotency key %.100q has been used for a different request", given.GetKey())
	case r.undoing:
		err = api.Errorf(api.ErrOverloaded, "the earlier call with this idempotency key is still being undone")
	case len(r.call.replies) >= maxAttempts:
		err = api.Errorf(api.ErrOverloaded, "%d calls with this idempotency key are already waiting", maxAttempts)
	}
	if err != nil {
		m.finish(c, nil, err)
		return false
	}
	c.receipt = r
	r.listeners++
	added := r.addSender(given.GetSender())
	switch {
	case r.call == c:
		return true
	case r.call.finished:
		if added { // Or, after a fail-over, an earlier sender could undo what this one was told.
			m.save(receiptPrefix+id, r.stored)
		}
		response, err := r.call.outcome()
		c.followers = r.call.followers
		m.answer(c, response, err)
	default:
		r.call.replies = append(r.call.replies, c.replies...)
	}
	return false
}

func (r *receipt) addSender(sender uint64) (added bool) {
	senders := r.stored.GetSenders()
	if len(senders) >= maxAttempts && !slices.Contains(senders, sender) {
		sender = 0
	}
	if added = !slices.Contains(senders, sender); added {
		r.stored.Senders = append(senders, sender) //nolint:gocritic // senders is that field.
	}
	return added
}

func (m *Master) addReceipt(id, principal string, given *chubbyv1.Idempotency) (*receipt, error) {
	if m.receipts.bytes >= maxReceiptBytes || m.receipts.used[principal] >= maxPrincipalReceiptBytes {
		err := api.Errorf(api.ErrOverLimit, "the cell keeps at most %d MiB of answers to calls with an idempotency key, and %d MiB for one principal",
			maxReceiptBytes>>20, maxPrincipalReceiptBytes>>20)
		err.RetryAfter = quotaRetry
		return nil, err
	}
	return m.receipts.add(id, &record.Receipt{Principal: principal, Fingerprint: given.GetFingerprint(), KeepMs: given.GetKeepMs()}), nil
}

func (all *receipts) add(id string, stored *record.Receipt) *receipt {
	if all.byID == nil {
		all.byID, all.used = map[string]*receipt{}, map[string]int{}
	}
	r := &receipt{id: id, stored: stored}
	all.byID[id] = r
	all.resize(r, receiptOverhead)
	return r
}

func (all *receipts) resize(r *receipt, size int) {
	principal := r.stored.GetPrincipal()
	all.bytes += size - r.size
	if all.used[principal] += size - r.size; all.used[principal] == 0 {
		delete(all.used, principal)
	}
	r.size = size
}

// settleReceipt keeps a success. A failure had no effect, and frees the key.
func (m *Master) settleReceipt(c *Call) {
	r := c.receipt
	if c.err != nil {
		m.dropReceipt(r)
		if !errors.Is(c.err, errCanceled) { // After a hang-up, the sender may try again.
			for _, sender := range r.senders() {
				_ = m.mark(r.id, r.stored.GetPrincipal(), sender, c.err) // The receipt has just made room.
			}
		}
		return
	}
	m.keepOutcome(r, c)
}

// keepOutcome starts the time for which a finished call is remembered. A success is stored in the same step as its effect.
func (m *Master) keepOutcome(r *receipt, c *Call) {
	if c.err == nil {
		r.stored.Result = &c.result
		m.save(receiptPrefix+r.id, r.stored)
	}
	m.keepReceipt(r, len(r.stored.GetResult().GetResponse()))
}

func (m *Master) keepReceipt(r *receipt, answerBytes int) {
	m.receipts.resize(r, receiptOverhead+answerBytes)
	m.timers.Set(&r.expiry, m.now.Mono+millis(r.stored.GetKeepMs()), func() { m.dropReceipt(r) })
}

func (m *Master) dropReceipt(r *receipt) {
	if m.receipts.byID[r.id] != r {
		return
	}
	delete(m.receipts.byID, r.id)
	m.receipts.resize(r, 0)
	m.timers.Stop(&r.expiry)
	if r.stored.GetResult() != nil {
		m.erase(receiptPrefix + r.id)
	}
}

func (m *Master) restoreReceipt(id string, stored *record.Receipt) error {
	r := m.receipts.add(id, stored)
	r.call = &Call{finished: true, header: &chubbyv1.Call{Number: stored.GetResult().GetNumber()}}
	proto.Merge(&r.call.result, stored.GetResult())
	m.keepReceipt(r, len(stored.GetResult().GetResponse()))
	return nil
}

// stopListening undoes nothing: the caller may send its key again to learn the answer.
func (m *Master) stopListening(r *receipt) {
	if r.listeners--; r.listeners == 0 {
		m.withdraw(r.call)
	}
}

// cancelKey takes a sender off a call, and revokes the call if that was its last.
func (m *Master) cancelKey(c *Call, given *chubbyv1.Idempotency) error {
	if given.GetSender() == 0 || c.session == nil {
		return api.Errorf(api.ErrInvalid, "Cancel needs a session, and the sender of the call with the idempotency key")
	}
	id := receiptID(c.who.principal, given)
	r := m.receipts.byID[id]
	done := func() { m.finish(c, &chubbyv1.CancelResponse{}, nil) }
	refusal := m.mark(id, c.who.principal, given.GetSender(), errCanceled)
	switch senders := r.senders(); {
	case !slices.Contains(senders, given.GetSender()):
		if refusal != nil {
			return refusal
		}
		done()
	case len(senders) > 1:
		r.stored.Senders = slices.DeleteFunc(senders, func(sender uint64) bool { return sender == given.GetSender() })
		if r.call.finished {
			m.save(receiptPrefix+id, r.stored)
		}
		done()
	default:
		r.undoing = true
		m.revoke(r.call, func() {
			if r.call.result.GetUndoHandle() != "" {
				m.dropReceipt(r)
			}
			r.undoing = false
			done()
		})
	}
	return errLater
}

func (r *receipt) senders() []uint64 {
	if r == nil {
		return nil
	}
	return r.stored.GetSenders()
}
