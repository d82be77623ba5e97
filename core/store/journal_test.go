package store

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/chubby/chubby/core/internal/record"
)

var databaseFile = filepath.Join(etcdDir, "member", "snap", "db")

// Each round writes enough to retire batches: by their bytes, or by their count of records.
func TestJournalAndCheckpointSurviveRestarts(t *testing.T) {
	t.Parallel()
	config, random := configs(t, 1)[0], rand.New(rand.NewPCG(1, 2))
	want := map[string]string{}
	var written []*record.Record
	for round, shape := range []struct{ batches, records, size, keys int }{
		{3, 3, 1, 5},
		{40, 4, journalBytes / 100, 100},
		{50, journalRecords / 40, 1, 20_000},
		{40, 4, journalBytes / 100, 100},
		{},
	} {
		m := open(t, config)
		term, values, recent := m.claim()
		expectValues(t, values, want)
		same := func(a, b *record.Record) bool { return proto.Equal(a, b) }
		if len(recent) > len(written) || !slices.EqualFunc(recent, written[len(written)-len(recent):], same) {
			t.Fatalf("round %d: the %d recent records are not the last that were written", round, len(recent))
		}
		if retired := len(recent) < len(written); retired != (round > 1) || round > 0 && len(recent) == 0 {
			t.Fatalf("round %d: %d of %d records are in the journal", round, len(recent), len(written))
		}
		for range shape.batches {
			batch := make([]*record.Record, shape.records)
			for i := range batch {
				key := fmt.Sprint("key/", random.IntN(shape.keys))
				switch random.IntN(8) {
				case 0:
					batch[i] = unset(key)
					delete(want, key)
				case 1:
					batch[i], want[key] = set(key, ""), ""
				default:
					want[key] = fmt.Sprint(len(written)+i, strings.Repeat("x", shape.size))
					batch[i] = set(key, want[key])
				}
			}
			check(t, term.Commit(t.Context(), batch))
			written = append(written, batch...)
		}
		m.close()
	}
}

func TestACellRewrittenForEverStaysTheSameSize(t *testing.T) {
	t.Parallel()
	const (
		valueBytes = 256 << 10
		// A cycle is what is written from one compaction to the next.
		cycle = compactAfterBytes / valueBytes
	)
	config := configs(t, 1)[0]
	m := open(t, config)
	term, _, _ := m.claim()
	ctx, stop := context.WithCancel(t.Context())
	var compacting sync.WaitGroup
	compacting.Go(func() { term.Compact(ctx) })
	defer compacting.Wait()
	defer stop()

	value, serial := strings.Repeat("x", valueBytes), 0
	rewrite := func(cycles int) (fileBytes int64) {
		for range cycles {
			for range cycle {
				// One file is rewritten, and others come and go under names that are never used again.
				serial++
				check(t, term.Commit(ctx, []*record.Record{set("file", value), set(fmt.Sprint(serial), "brief"), unset(fmt.Sprint(serial - 2*cycle))}))
			}
			// Waiting for each compaction keeps the machine's speed out of the result.
			soon(t, func(context.Context) error {
				m.server.Backend().ForceCommit()
				if used := m.server.Backend().SizeInUse(); used > journalBytes*3/2 {
					return fmt.Errorf("%d bytes are in use after %d writes", used, serial)
				}
				return nil
			})
		}
		info, err := os.Stat(filepath.Join(config.Dir, databaseFile))
		check(t, err)
		return info.Size()
	}
	// The file grows in steps of 16 MiB, and fragmentation may cost one.
	early, late := rewrite(4), rewrite(10)
	t.Logf("the database has %d MiB after %d MiB of writes, and %d MiB after %d MiB", early>>20, 4*compactAfterBytes>>20, late>>20, serial*valueBytes>>20)
	if late > early+20<<20 {
		t.Fatal("the database keeps growing")
	}
	stored, err := m.local(ctx, statePrefix, dataEnd)
	check(t, err)
	if stored.GetCount() > 2*cycle {
		t.Fatalf("%d keys are stored, and only %d are live", stored.GetCount(), 2*cycle)
	}
}
