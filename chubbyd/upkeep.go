package main

import (
	"errors"
	"strconv"
	"time"

	"github.com/spf13/pflag"

	"github.com/chubby/chubby/chubbyd/internal/settings"
	"github.com/chubby/chubby/chubbyd/internal/shelf"
	"github.com/chubby/chubby/core"
)

const (
	defaultBackupEvery = time.Hour
	defaultBackupKeep  = 48
)

// upkeepSettings are what a replica does on a schedule while it is master.
type upkeepSettings struct {
	backupTo                 *core.Shelf
	backupEvery, verifyEvery *time.Duration
	backupKeep               *int
}

func defineUpkeep(flags *pflag.FlagSet) upkeepSettings {
	return upkeepSettings{
		backupTo:    settings.Value(flags, "backup-to", "", "the `PLACE` to which the master writes backups: a directory, or s3://BUCKET/PATH", parseShelf),
		backupEvery: settings.Value(flags, "backup-every", defaultBackupEvery.String(), "the `DURATION` between backups", parseInterval),
		backupKeep:  settings.Value(flags, "backup-keep", strconv.Itoa(defaultBackupKeep), "the `NUMBER` of backups that are kept", parseKept),
		verifyEvery: settings.Value(flags, "verify-every", "1h", "the `DURATION` between comparisons of the replicas' checksums, each followed by defragmentation; 0 means never", parseIntervalOrNever),
	}
}

func (u upkeepSettings) complete(config *core.Config) error {
	if *u.backupTo == nil && (*u.backupEvery != defaultBackupEvery || *u.backupKeep != defaultBackupKeep) {
		return errors.New("--backup-every and --backup-keep need --backup-to, without which no backup is made")
	}
	config.Backups, config.VerifyEvery = core.Backups{Shelf: *u.backupTo, Every: *u.backupEvery, Keep: *u.backupKeep}, *u.verifyEvery
	return nil
}

func parseShelf(text string) (core.Shelf, error) {
	if shelf.IsURL(text) {
		return shelf.ParseBucket(text)
	}
	dir, err := parsePath(text)
	return shelf.Dir(dir), err
}

func parseInterval(text string) (time.Duration, error) {
	interval, err := time.ParseDuration(text)
	if err != nil || interval < time.Second {
		return 0, errors.New("expected a duration of a second or more, such as 90s, 30m or 24h")
	}
	return interval, nil
}

func parseIntervalOrNever(text string) (time.Duration, error) {
	if interval, err := time.ParseDuration(text); err == nil && interval == 0 {
		return 0, nil
	}
	return parseInterval(text)
}

func parseKept(text string) (int, error) {
	n, err := strconv.ParseInt(text, 10, 32)
	if err != nil || n < 1 {
		return 0, errors.New("expected a whole number, of 1 or more")
	}
	return int(n), nil
}
