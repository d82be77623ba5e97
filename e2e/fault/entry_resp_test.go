package fault

import (
	"context"
	"errors"
	"strings"

	"github.com/cespare/xxhash/v2"
	"github.com/redis/go-redis/v9"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/e2e/fault/internal/history"
)

func init() {
	entryPoints = append(entryPoints, entryPoint{name: "resp", kinds: fileKinds, serve: serveRESP, open: openRESP})
}

func serveRESP(c *cell) []string { return []string{c.converter("resp").Addr("resp-port")} }

// resp is the RESP converter as an entry. No value is written twice, so it compares values and needs no tags.
type resp struct{ *redis.Client }

func openRESP(a access) (entry, error) {
	// A command that go-redis sent again could take effect twice.
	options := &redis.Options{Addr: a.Addresses[0], MaxRetries: -1, ReadTimeout: -1, ContextTimeoutEnabled: true}
	secure, err := a.Certs.admin()
	if secure != nil {
		options.TLSConfig = secure()
	}
	return resp{redis.NewClient(options)}, err
}

var swapScript = redis.NewScript(`
	if (redis.call('get', KEYS[1]) or '') ~= ARGV[1] then return false end
	if ARGV[2] == '' then return redis.call('del', KEYS[1]) end
	return redis.call('set', KEYS[1], ARGV[2])`)

func (r resp) call(ctx context.Context, op *history.Op, _ string) string {
	var err error
	switch op.Kind {
	case history.Read:
		if op.Value, err = r.Get(ctx, op.Target()).Result(); errors.Is(err, redis.Nil) {
			err = nil
		}
	case history.List:
		var values []any
		values, err = r.MGet(ctx, history.FilePath(op.Path, 0), history.FilePath(op.Path, 1)).Result()
		for i, value := range values {
			if text, exists := value.(string); exists {
				op.Checksums[i] = xxhash.Sum64String(text)
			}
		}
	case history.Swap:
		err = swapScript.Run(ctx, r, []string{op.Target()}, op.Expected, op.Value).Err()
	case history.Commit:
		err = r.Watch(ctx, func(tx *redis.Tx) error { return commitIfExpected(ctx, tx, op) }, op.Target())
	default:
		err = r.Set(ctx, op.Target(), op.Value, 0).Err()
	}
	conclude(op, respError(err), api.ErrConditionFailed)
	return ""
}

func commitIfExpected(ctx context.Context, tx *redis.Tx, op *history.Op) error {
	if value, err := tx.Get(ctx, op.Target()).Result(); err != nil && !errors.Is(err, redis.Nil) {
		return err
	} else if value != op.Expected {
		return redis.TxFailedErr
	}
	_, err := tx.TxPipelined(ctx, func(p redis.Pipeliner) error {
		for _, path := range op.Writes() {
			p.Set(ctx, path, op.Value, 0)
		}
		return nil
	})
	return err
}

func respError(err error) error {
	if err == nil {
		return nil
	}
	kind := api.ErrInternal
	switch _, answered := errors.AsType[redis.Error](err); {
	case errors.Is(err, redis.Nil), errors.Is(err, redis.TxFailedErr):
		kind = api.ErrConditionFailed
	case !answered, strings.HasPrefix(err.Error(), "UNKNOWN "):
		kind = api.ErrOutcomeUnknown
	case strings.HasPrefix(err.Error(), "TRYAGAIN "):
		kind = api.ErrUnavailable
	}
	return api.Errorf(kind, "%s", err.Error())
}
