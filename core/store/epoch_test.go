package store

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/chubby/chubby/core/internal/record"
)

// commit starts terms until one commits, as an election may end any of them.
func (m *member) commit(records ...*record.Record) (term *Term) {
	m.t.Helper()
	soon(m.t, func(ctx context.Context) error {
		term, _, _ = m.claim()
		return errors.Join(term.Commit(ctx, records), term.Confirm(ctx))
	})
	return term
}

func TestADeposedTermNeitherCommitsNorConfirms(t *testing.T) {
	t.Parallel()
	members := openAll(t, configs(t, 3)...)
	want := map[string]string{}
	last := members[0].commit()
	// Whichever is the raft leader, terms are deposed on it and on followers, and by their own replica.
	for i, next := range []*member{members[1], members[2], members[0], members[0]} {
		key := fmt.Sprint(i)
		want[key] = "current"
		term := next.commit(set(key, "current"))
		if term.Epoch <= last.Epoch {
			t.Fatalf("epoch %d follows %d", term.Epoch, last.Epoch)
		}
		for _, call := range []func(context.Context) error{
			last.Confirm,
			func(ctx context.Context) error {
				return last.Commit(ctx, []*record.Record{set(key, "deposed"), set("stray", "")})
			},
		} {
			soon(t, func(ctx context.Context) error {
				err := call(ctx)
				if err == nil {
					t.Fatalf("a call of epoch %d succeeded in epoch %d", last.Epoch, term.Epoch)
				}
				if errors.Is(err, errDeposed) {
					return nil
				}
				return err
			})
		}
		last = term
	}
	_, values, _ := members[1].claim()
	expectValues(t, values, want)
}

func TestATermNeedsAMajorityAndItsCommitsOutliveIt(t *testing.T) {
	t.Parallel()
	all := configs(t, 3)
	members := openAll(t, all...)
	term := members[0].commit(set("k", "acknowledged"))
	members[1].close()
	members[2].close()
	for _, call := range []func(context.Context) error{term.Confirm, func(ctx context.Context) error { return term.Commit(ctx, nil) }} {
		ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
		err := call(ctx)
		cancel()
		if err == nil {
			t.Fatal("a call succeeded with one replica of three")
		}
	}
	members[0].close()

	survivors := openAll(t, all[1:]...)
	next, values, _ := survivors[0].claim()
	expectValues(t, values, map[string]string{"k": "acknowledged"})
	soon(t, func(ctx context.Context) error {
		epoch, err := survivors[1].Epoch(ctx)
		if epoch.GetNumber() != next.Epoch || epoch.GetMaster() != all[1].Name || epoch.GetAddress() != all[1].Advertise {
			return errors.Join(err, fmt.Errorf("the other replica knows of %v", epoch))
		}
		return nil
	})
}
