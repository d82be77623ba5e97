package repair

import (
	"errors"
	"fmt"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	"github.com/chubby/chubby/internal/testenv"
)

// awaitRotation waits until list has shown four backups in all, and has just the latest two.
func awaitRotation(t *testing.T, list func() []string) {
	t.Helper()
	seen, newest := map[string]bool{}, ""
	testenv.Eventually(t, func() error {
		names := list()
		for _, name := range names {
			seen[name], newest = true, max(newest, name)
		}
		if len(seen) < 4 || len(names) != 2 || !slices.Contains(names, newest) {
			return fmt.Errorf("there have been %d backups, and %q are kept", len(seen), names)
		}
		return nil
	})
}

func TestScheduledBackupsToADirectory(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "backups")
	check(t, os.WriteFile(dir, nil, 0o600)) // In the way, at first.
	s := startSite(t, 1, "--backup-to", dir, "--backup-every", "1s", "--backup-keep", "2")
	replica := s.Replicas[0]
	s.ctl("put", "/ls/local/kept", "x")
	awaitLog(t, replica, "a scheduled backup failed")
	check(t, errors.Join(os.Remove(dir), os.MkdirAll(dir, 0o700)))
	others := []string{filepath.Join(dir, "notes.txt"), filepath.Join(dir, "local-0123456789abcdef-20200101T000000Z.backup")}
	for _, other := range others {
		check(t, os.WriteFile(other, nil, 0o600))
	}
	list := func() []string {
		return slices.DeleteFunc(must(filepath.Glob(filepath.Join(dir, "*.backup"))), func(name string) bool { return slices.Contains(others, name) })
	}
	awaitRotation(t, list)
	if metrics := must(replica.Health("/metrics")); strings.Contains(metrics, "chubby_backup_failures_total 0\n") ||
		!strings.Contains(metrics, "chubby_backup_last_success_timestamp_seconds 1.") {
		t.Errorf("the metrics do not show the failure and the success:\n%s", metrics)
	}
	replica.Kill()
	for _, other := range others {
		check(t, errOf(os.Stat(other)))
	}
	restored := newSite(t, 1)
	restored.restore(slices.Max(list()))
	restored.requireFile("/ls/local/kept", "x")
}

func TestScheduledBackupsToAnObjectStore(t *testing.T) {
	t.Parallel()
	objects := s3mem.New()
	check(t, objects.CreateBucket("bucket"))
	store := httptest.NewServer(gofakes3.New(objects).Server())
	t.Cleanup(store.Close)
	credentials := []string{
		"AWS_ACCESS_KEY_ID=test", "AWS_SECRET_ACCESS_KEY=test", "AWS_EC2_METADATA_DISABLED=true", "AWS_PROFILE=",
		"AWS_CONFIG_FILE=" + os.DevNull, "AWS_SHARED_CREDENTIALS_FILE=" + os.DevNull,
	}
	s := newSite(t, 1, "--backup-to", "s3://bucket/cells/?endpoint="+store.URL, "--backup-every", "1s", "--backup-keep", "2")
	s.Replicas[0].Env = credentials
	s.Start()
	s.ctl("put", "/ls/local/kept", "x")
	list := func() (keys []string) {
		for _, object := range must(objects.ListBucket("bucket", &gofakes3.Prefix{HasPrefix: true, Prefix: "cells/local-"}, gofakes3.ListBucketPage{})).Contents {
			keys = append(keys, object.Key)
		}
		return keys
	}
	awaitRotation(t, list)
	s.Replicas[0].Kill()

	restored := newSite(t, 1)
	restored.Replicas[0].Env = credentials
	requireFailure(t, restoreCommand(restored.Replicas[0], "s3://bucket/absent?endpoint="+store.URL), 1, "NoSuchKey")
	restored.restore("s3://bucket/" + slices.Max(list()) + "?endpoint=" + store.URL)
	restored.requireFile("/ls/local/kept", "x")
}
