package main

import (
	"archive/zip"
	"bytes"
	"io/fs"
	"testing"
	"time"
)

// The host's own archive is built and used in e2e/deploy.
func TestAZipHasItsFilesAndIsTheSameEachTime(t *testing.T) {
	files, date := []file{{"bin/chubbyctl.exe", 0o755, []byte("MZ")}}, time.Unix(1_700_000_000, 0)
	first, _ := packZip("top", date, files)
	second, _ := packZip("top", date.In(time.FixedZone("east", 3600)), files)
	archive, err := zip.NewReader(bytes.NewReader(first), int64(len(first)))
	if err != nil {
		t.Fatal(err)
	}
	if data, err := fs.ReadFile(archive, "top/bin/chubbyctl.exe"); string(data) != "MZ" || !bytes.Equal(first, second) {
		t.Errorf("the file is %q (%v); the archives are the same: %t", data, err, bytes.Equal(first, second))
	}
}
