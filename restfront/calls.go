package restfront

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/internal/link"
)

const (
	idempotencyHeader = "Idempotency-Key"
	maxKeyLength      = 255
	// keepKey is how long the cell remembers a caller's key. keepOwnKey is for
	// the one that a request without a key gets, to cover the server's own retries.
	keepKey    = 5 * time.Minute
	keepOwnKey = time.Minute
)

// sender sends one attempt of a call to the master.
type sender[R any] func(context.Context, *link.Master, *chubbyv1.Call) (R, error)

func readKey(header http.Header) (string, error) {
	values := header[idempotencyHeader]
	if values == nil {
		return "", nil
	}
	key := strings.TrimSuffix(strings.TrimPrefix(values[0], `"`), `"`) // The header's specification has quotes, and most senders none.
	if len(values) > 1 || key == "" || len(key) > maxKeyLength || strings.ContainsFunc(key, func(r rune) bool { return r < ' ' || r > '~' }) {
		return "", api.Errorf(api.ErrInvalid, "%s must be given once, with 1 to %d ASCII characters, such as a UUID", idempotencyHeader, maxKeyLength)
	}
	return key, nil
}

// idempotency ties the caller's key to all that gives the request its meaning.
func (r *request) idempotency() *chubbyv1.Idempotency {
	if r.key == "" {
		return &chubbyv1.Idempotency{Key: rand.Text(), KeepMs: keepOwnKey.Milliseconds(), Sender: uint64(nonce())}
	}
	hash := sha256.New()
	_, _ = fmt.Fprintf(hash, "%q", [][]string{{r.method, r.target, r.query.Encode()}, r.header[ifMatch], r.header[ifNoneMatch], r.header[sequencerHeader]})
	hash.Write(r.body)
	return &chubbyv1.Idempotency{Key: r.key, Fingerprint: hash.Sum(nil), KeepMs: keepKey.Milliseconds(), Sender: uint64(nonce())}
}

// nonce returns a positive number that no other converter draws.
func nonce() int64 {
	var bits [8]byte
	_, _ = rand.Read(bits[:]) // It never fails.
	return int64(binary.BigEndian.Uint64(bits[:])>>1 | 1)
}

// call makes a call with the caller's rights, on each master in turn until one answers.
func call[R any](ctx context.Context, s *Server, r *request, at locator, key *chubbyv1.Idempotency, send sender[R]) (result R, inDoubt bool, err error) {
	to, err := s.locate(r, at)
	if err != nil {
		return result, false, err
	}
	inDoubt, err = r.client.Retry(ctx, to.partition, func(m *link.Master) (err error) {
		result, err = send(ctx, m, &chubbyv1.Call{Session: to.session, Epoch: m.Epoch, Idempotency: key})
		return err
	})
	return result, inDoubt, err
}

// ask makes a call that does no harm when repeated.
func ask[R any](s *Server, r *request, at locator, send sender[R]) (R, error) {
	ctx, cancel := s.callContext(r)
	defer cancel()
	result, _, err := call(ctx, s, r, at, nil, send)
	return result, err
}

// change makes a call that must take effect once.
func change[R any](s *Server, r *request, at locator, send sender[R]) (R, error) {
	ctx, cancel := s.callContext(r)
	defer cancel()
	result, inDoubt, err := call(ctx, s, r, at, r.idempotency(), send)
	if inDoubt {
		err = outcomeUnknown(err)
	}
	return result, err
}

// take is change for a call that gives the caller a lock or a handle. If the
// caller will not learn of that, it is given back. The call gives up when ctx ends.
func take[R any](ctx context.Context, s *Server, r *request, at locator, send sender[R]) (R, error) {
	key := r.idempotency()
	result, inDoubt, err := call(ctx, s, r, at, key, send)
	patience := s.limits.call
	if r.ctx.Err() != nil {
		patience = keepOwnKey // Nobody waits for this, and nobody else will see to it.
		if err == nil {
			inDoubt, err = true, errHungUp
		}
	}
	if !inDoubt {
		return result, err
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience)
	defer cancel()
	_, _, failure := call(ctx, s, r, at, key, func(ctx context.Context, m *link.Master, c *chubbyv1.Call) (*chubbyv1.CancelResponse, error) {
		return m.Cancel(ctx, &chubbyv1.CancelRequest{Call: c})
	})
	switch api.KindOf(failure) {
	case "":
		return result, withdrawn{err}
	case api.ErrSessionExpired:
		return result, failure
	default:
		return result, outcomeUnknown(err)
	}
}

// withdrawn is why a call that reached the cell was taken back.
type withdrawn struct{ error }

func (w withdrawn) Unwrap() error { return w.error }

var errHungUp = api.Errorf(api.ErrCanceled, "the caller has hung up")

func outcomeUnknown(cause error) error {
	return api.Errorf(api.ErrOutcomeUnknown, "outcome unknown: the change was sent and may or may not take effect: %s", cause.Error())
}
