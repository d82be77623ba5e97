package core

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/chubby/chubby/core/internal/rules"
	"github.com/chubby/chubby/internal/backupfile"
	"github.com/chubby/chubby/internal/wait"
)

const (
	backupSuffix = ".backup"
	backupTime   = "20060102T150405Z"
	// A scheduled backup that has failed is tried again after this, or after the interval if that is less.
	backupRetry = time.Minute
	// backupTimeout ends an upload that hangs, which would otherwise stop the schedule.
	backupTimeout = time.Hour
)

// Shelf is where scheduled backups are kept.
type Shelf interface {
	// List returns the names that have a prefix.
	List(ctx context.Context, prefix string) ([]string, error)
	// Put keeps what write writes, under name. If write fails, nothing has that name.
	Put(ctx context.Context, name string, write func(io.Writer) error) error
	Delete(ctx context.Context, name string) error
}

// Backups has the master write backups on a schedule (§2.11).
type Backups struct {
	// Shelf, if nil, means no schedule.
	Shelf Shelf
	Every time.Duration
	// Keep is how many of this cell's backups stay on the shelf.
	Keep int
}

func (b Backups) check() error {
	if b.Shelf != nil && (b.Every < time.Second || b.Keep < 1) {
		return errors.New("scheduled backups need an interval of a second or more, and at least one must be kept")
	}
	return nil
}

// upkeep is how the master's duties have gone. Its times are Unix seconds.
type upkeep struct {
	verified, backedUp, backupFailures atomic.Int64
	// streams counts the backups that are being sent.
	streams atomic.Int64
}

// snapshot returns the partition as it was at one moment during the call.
func (t *term) snapshot(ctx context.Context) (s *rules.Snapshot, err error) {
	err = t.safely(ctx, func(m *rules.Master) { s = m.Snapshot() })
	return s, err
}

func writeBackup(to io.Writer, cell string, taken time.Time, s *rules.Snapshot) error {
	header := backupfile.Header{Cell: cell, ID: s.ID, Taken: taken.UTC(), Version: s.Version, Records: uint64(s.Len())}
	return backupfile.Write(to, header, s.Records)
}

// backUpOnSchedule reads the schedule off the shelf, so that fail-overs neither repeat a backup nor put one off.
func (r *Replica) backUpOnSchedule(t *term) {
	plan := r.config.Backups
	if plan.Shelf == nil || r.config.Partition != 0 {
		return
	}
	for pause := time.Duration(0); wait.For(t.ctx, pause); {
		ctx, cancel := context.WithTimeout(t.ctx, backupTimeout)
		var err error
		if pause, err = r.backUpIfDue(ctx, t); err != nil && t.ctx.Err() == nil {
			pause = min(plan.Every, backupRetry)
			r.upkeep.backupFailures.Add(1)
			r.config.Logger.Error("a scheduled backup failed", "error", err, "retry_in", pause)
		}
		cancel()
	}
}

// backUpIfDue returns how long it is until the next.
func (r *Replica) backUpIfDue(ctx context.Context, t *term) (time.Duration, error) {
	plan := r.config.Backups
	var id string
	if err := t.safely(ctx, func(m *rules.Master) { id = m.ID() }); err != nil {
		return 0, err
	}
	// With the id, a cell that was founded afresh after a disaster cannot rotate the good backups out.
	prefix := r.config.CellName + "-" + hex.EncodeToString([]byte(id)) + "-"
	name := func(taken time.Time) string { return prefix + taken.UTC().Format(backupTime) + backupSuffix }
	names, err := plan.Shelf.List(ctx, prefix)
	if err != nil {
		return 0, err
	}
	var kept []time.Time
	for _, listed := range names {
		// One from the future was made by a wrong clock, and must neither stop the schedule nor outrank the next.
		taken, err := time.Parse(backupTime, strings.TrimSuffix(strings.TrimPrefix(listed, prefix), backupSuffix))
		if err == nil && listed == name(taken) && time.Until(taken) < plan.Every {
			kept = append(kept, taken)
		}
	}
	if slices.SortFunc(kept, time.Time.Compare); len(kept) > 0 {
		last := kept[len(kept)-1]
		r.upkeep.backedUp.Store(last.Unix())
		if pause := time.Until(last.Add(plan.Every)); pause > 0 {
			return pause, nil
		}
	}
	s, err := t.wholeSnapshot(ctx)
	if err != nil {
		return 0, err
	}
	now := time.Now()
	if err := plan.Shelf.Put(ctx, name(now), func(to io.Writer) error { return writeBackup(to, r.config.CellName, now, s) }); err != nil {
		return 0, err
	}
	r.upkeep.backedUp.Store(now.Unix())
	r.config.Logger.Info("backed up", "name", name(now), "records", s.Len())
	for _, old := range kept[:max(len(kept)+1-plan.Keep, 0)] {
		if err := plan.Shelf.Delete(ctx, name(old)); err != nil {
			return 0, fmt.Errorf("the backup was made, but an old one was not deleted: %w", err)
		}
	}
	return time.Until(now.Truncate(time.Second).Add(plan.Every)), nil
}
