package rules_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/internal/partition"
)

// revived returns the cell that is founded from a snapshot at a time.
func revived(t tester, s *rules.Snapshot, now time.Time) *testCell {
	revival, err := rules.Revive(fmt.Sprint("id", now.Unix()), partition.Place{}, s.Version, time.UnixMilli(testUnixMs), now)
	if err != nil {
		t.Fatalf("%v", err)
	}
	c := newCell(t)
	c.values, c.journal = map[string][]byte{}, nil
	for key, value := range s.Records {
		if err := revival.Record(key, value, func(r *record.Record) error {
			c.values[r.GetKey()] = r.GetValue()
			return nil
		}); err != nil {
			t.Fatalf("%v", err)
		}
	}
	last, _ := revival.Finish()
	for _, r := range last {
		c.values[r.GetKey()] = r.GetValue()
	}
	c.elect()
	return c
}

// Any backup may be restored at any time, also twice, and also that of a restored cell.
func TestNoRestoreIssuesANumberAgain(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c, now := newCell(t), time.UnixMilli(testUnixMs)
		backups := []*rules.Snapshot{c.m.Snapshot()}
		// lost is the greatest number of any cell before this one.
		var lost, greatest uint64
		var sequencers []string
		issued := func(numbers ...uint64) {
			for _, n := range numbers {
				if greatest = max(greatest, n); n <= lost {
					t.Fatalf("%d is issued, and an earlier cell had reached %d", n, lost)
				}
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"use": func(t *rapid.T) {
				path := api.Root + "/" + rapid.SampledFrom([]string{"a", "b"}).Draw(t, "name")
				c.commit(put(path, "x")).succeeds()
				h := c.newUser().open(path, 0)
				sequencer := h.try(exclusive).sequencer()
				hold, _ := api.Sequencer(sequencer).Hold()
				stat := response[*chubbyv1.GetStatResponse](c.stat(path)).GetStat()
				issued(hold.Fence, hold.LockGeneration, stat.GetInstance(), stat.GetVersion(), stat.GetContentGeneration())
				if sequencers = append(sequencers, sequencer); rapid.Bool().Draw(t, "backed up while held") {
					backups = append(backups, c.m.Snapshot())
				}
				h.release().succeeds()
			},
			"fail over": func(*rapid.T) { c.failOver(0) },
			"restore": func(t *rapid.T) {
				now = now.Add(time.Second)
				c, lost = revived(t, rapid.SampledFrom(backups).Draw(t, "backup"), now), greatest
				for _, sequencer := range sequencers {
					if c.valid(sequencer) {
						t.Fatalf("%s is valid", sequencer)
					}
				}
			},
		})
	})
}

func TestARestoreRefusesAClockThatIsBehind(t *testing.T) {
	taken := time.UnixMilli(testUnixMs)
	for version, now := range map[uint64]time.Time{7: taken.Add(-time.Second), uint64(taken.Add(time.Hour).UnixMicro()): taken.Add(time.Minute)} {
		if _, err := rules.Revive("id", partition.Place{}, version, taken, now); err == nil || !strings.Contains(err.Error(), "clock") {
			t.Errorf("version %d at %v: %v", version, now, err)
		}
	}
}
