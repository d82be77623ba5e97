package keyspace

import (
	"context"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/wait"
)

// longestBackOff bounds the random pause before a transaction runs again.
const longestBackOff = 16 * time.Millisecond

var errChanged = api.Errorf(api.ErrConditionFailed, "a key has changed")

// Run calls work, and applies what it wrote to tx if all that it read is still
// current. Otherwise it calls work again, so work must have no other effect, and
// must put up with values that were never there together.
func (db DB) Run(ctx context.Context, tx *Tx, work func()) error {
	for attempt := 0; ; attempt++ {
		tx.Reset()
		tx.ctx, tx.db = ctx, db
		if work(); tx.err != nil {
			return tx.err
		}
		if err := tx.commit(); api.KindOf(err) != api.ErrConditionFailed {
			return err
		}
		wait.For(ctx, rand.N(1+min(time.Duration(attempt)*time.Millisecond, longestBackOff))) //nolint:gosec // Jitter needs no secrecy.
		if ctx.Err() != nil {
			return api.Errorf(api.ErrUnavailable, "others changed the keys first, %d times in a row", attempt+1)
		}
	}
}

func (tx *Tx) commit() error {
	if len(tx.entries) == 0 || len(tx.entries) == 1 && !tx.entries[0].written {
		return nil
	}
	t := client.Transaction{Parents: true}
	var operated []*entry
	for i := range tx.entries {
		e := &tx.entries[i]
		if !e.read && !e.value.Exists() { // Only a file that is there can be removed.
			if _, err := tx.db.read(tx.ctx, e.path, &e.stat); err != nil {
				return err
			}
			e.read = true
		}
		if e.read {
			t.If = append(t.If, client.Condition{
				Path: e.path, Absent: e.stat.Instance == 0, Instance: e.stat.Instance, ContentGeneration: e.stat.ContentGeneration,
			})
		}
		op := client.Operation{Path: e.path, Action: client.Remove}
		switch {
		case e.written && e.value.Type == Directory:
			return api.Errorf(api.ErrWrongType, "%q is a directory", e.path)
		case e.written && e.value.Exists():
			op.Action, op.Contents = client.Put, encode(e.key, e.value)
			e.value.Expiry.applyTo(&op)
		case !e.written || e.stat.Instance == 0:
			continue
		}
		t.Do, operated = append(t.Do, op), append(operated, e)
	}
	if len(t.Do) == 0 {
		return tx.confirm(t.If)
	}
	result, err := tx.db.client.Commit(tx.ctx, t)
	for i, stat := range result.Stats {
		operated[i].stat = stat
	}
	return err
}

// confirm checks that what was read was all true at one moment.
//
// A file with the same stamp at two reads had it in between, so reading
// everything again, from the cache, is proof. That does not hold for absence:
// one absent file is read again first, which fixes the moment, and more need the master.
func (tx *Tx) confirm(reads []client.Condition) error {
	absent := func(c client.Condition) bool { return c.Absent }
	if i := slices.IndexFunc(reads, absent); i >= 0 {
		reads[0], reads[i] = reads[i], reads[0]
	}
	if slices.ContainsFunc(reads[1:], absent) {
		_, err := tx.db.client.Commit(tx.ctx, client.Transaction{If: reads})
		if api.KindOf(err) == api.ErrOutcomeUnknown {
			return api.Errorf(api.ErrUnavailable, "cell unavailable: no answer in time")
		}
		return err
	}
	var stat client.Stat
	for _, was := range reads {
		if _, err := tx.db.read(tx.ctx, was.Path, &stat); err != nil {
			return err
		}
		if stampOf(&stat) != (Stamp{was.Instance, was.ContentGeneration}) {
			return errChanged
		}
	}
	return nil
}
