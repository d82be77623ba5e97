package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/internal/backupfile"
)

func TestSeedingThatIsCutShortIsDoneAgainAndThenNeverAgain(t *testing.T) {
	t.Parallel()
	config := configs(t, 1)[0]
	var backup bytes.Buffer
	check(t, backupfile.Write(&backup, backupfile.Header{}, maps.All(map[string][]byte{})))
	check(t, Prepare(config, &backup, func(string, backupfile.Summary) (string, error) { return config.Cell, nil }))
	m, large, errCut := open(t, config), strings.Repeat("x", seedBatchBytes), errors.New("cut short")
	seed := func(value string, failure error) {
		soon(t, func(ctx context.Context) error {
			err := m.Seed(ctx, func(_ string, add func(*record.Record) error) error {
				return errors.Join(add(set("a", value+large)), add(set("b", value)), failure)
			})
			if !errors.Is(err, failure) {
				return fmt.Errorf("got %w", err)
			}
			return nil
		})
	}
	seed("1", errCut)
	if m.dropSeed(t.Context()) {
		t.Error("the backup is dropped before the cell has it")
	}
	seed("2", nil)
	seed("3", nil)
	_, values, _ := m.claim()
	expectValues(t, values, map[string]string{"a": "2" + large, "b": "2"})
}

// A database is behind its log after a crash. This one is behind by two terms, a refused commit and a checkpoint.
func TestSalvageReplaysTheLog(t *testing.T) {
	t.Parallel()
	config := configs(t, 1)[0]
	m := open(t, config)
	first, _, _ := m.claim()
	check(t, first.Commit(t.Context(), []*record.Record{set("kept", "1"), set("changed", "1"), set("deleted", "1")}))
	m.close()
	database, err := os.ReadFile(filepath.Join(config.Dir, databaseFile))
	check(t, err)

	m = open(t, config)
	deposed, _, _ := m.claim()
	check(t, m.write(t.Context(), remove("absent", ""))) // Which takes no revision.
	term, _, _ := m.claim()
	m.tight.Store(true)
	check(t, term.Commit(t.Context(), []*record.Record{set("changed", "2"), unset("deleted")}))
	check(t, term.Commit(t.Context(), []*record.Record{set("new", "2")}))
	if err := deposed.Commit(t.Context(), []*record.Record{set("refused", "x")}); !errors.Is(err, errDeposed) {
		t.Fatalf("the deposed master's commit gave %v", err)
	}
	check(t, m.SetDiverged(t.Context(), map[ID]bool{m.ID(): true}))
	if _, err := m.Claim(t.Context()); !errors.Is(err, ErrDiverged) {
		t.Errorf("a diverged replica's claim gave %v", err)
	}
	m.close()
	plant(t, config.Dir, databaseFile, string(database))

	salvaged, err := Salvage(config.Dir)
	check(t, err)
	values := map[string]string{}
	for key, value := range salvaged.Values {
		values[key] = string(value)
	}
	if expectValues(t, values, map[string]string{"kept": "1", "changed": "2", "new": "2"}); !salvaged.Diverged || salvaged.Epoch != term.Epoch {
		t.Errorf("the mark is %t, and the epoch %d", salvaged.Diverged, salvaged.Epoch)
	}
}

func TestAHashInPagesIsTheHashOfTheWhole(t *testing.T) {
	t.Parallel()
	m := open(t, configs(t, 1)[0])
	term, _, _ := m.claim()
	for range 5 {
		check(t, term.Commit(t.Context(), []*record.Record{set("k", "v")}))
	}
	whole, revision, err := m.Hash(t.Context())
	check(t, err)
	check(t, term.Commit(t.Context(), []*record.Record{set("k", "later")}))
	for page := int64(1); page < 8; page++ {
		if paged, _, err := m.hash(t.Context(), revision, page); err != nil || paged != whole {
			t.Errorf("pages of %d give %x, %v; want %x", page, paged, err, whole)
		}
	}
}
