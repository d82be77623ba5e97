package main

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbytest"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/zone"
	"github.com/chubby/chubby/internal/zonefile"
)

func writeZoneFile(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "db.zone")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestDNSCommands(t *testing.T) {
	t.Parallel()
	cell := chubbytest.Start(t)
	prints := func(want string, args ...string) {
		t.Helper()
		if got := ctl(t, cell, args...).exits(0); got != want {
			t.Errorf("%q printed %q, want %q", args, got, want)
		}
	}
	const (
		soa      = "@ 60 SOA ns root 7 2 3 4 5\n"
		exported = "example.org.\t60\tIN\tSOA\tns.example.org. root.example.org. 7 2 3 4 5\nwww.example.org.\t60\tIN\tA\t192.0.2.1\n"
	)
	prints("[]\n", "dns", "ls", "--json")
	file := writeZoneFile(t, soa+"$INCLUDE hosts")
	if err := os.WriteFile(filepath.Join(filepath.Dir(file), "hosts"), []byte("www A 192.0.2.1"), 0o600); err != nil {
		t.Fatal(err)
	}
	ctl(t, cell, "dns", "import", file).fails(exitUsage, "give --origin")
	prints("imported example.org.: serial 7, records 2\n", "dns", "import", file, "--origin", "example.org")
	prints(exported, "dns", "export", "Example.ORG.")

	ctl(t, cell, "dns", "import", writeZoneFile(t, soa+"\nwww A \x1b[2J"), "--origin", "example.org").fails(exitUsage, `db.zone: line 3: '\x1b'`)
	ctl(t, cell, "dns", "import", file+".missing").fails(exitUsage, "no such file")
	ctl(t, cell, "dns", "import", filepath.Dir(file)).fails(exitUsage, "is a directory")
	ctl(t, cell, "dns", "export", "a..b").fails(exitUsage, "not a domain name")
	prints(exported, "dns", "export", "example.org")

	piped := prepareCtl(t, cell, "dns", "import", "-")
	piped.cmd.Stdin = strings.NewReader(exported + "www.example.org. 60 TXT new")
	piped.start().fails(0, "secondaries will keep the old version")
	ctl(t, cell, "put", api.ZonesDir+"/junk", "junk").exits(0)
	prints("ZONE          SERIAL  RECORDS\nexample.org.  7       3\n", "dns", "ls")
	prints(`[{"zone":"example.org.","serial":7,"records":3}]`+"\n", "dns", "ls", "--json")
	if got := ctl(t, cell, "dns", "export", "example.org", "--json").exits(0); !strings.HasSuffix(got, `{"name":"www.example.org.","ttl":60,"type":"TXT","data":"\"new\""}`+"\n") {
		t.Errorf("export --json printed %s", got)
	}
	prints("", "dns", "rm", "example.org")
	prints("", "dns", "rm", "junk")
	prints("", "dns", "ls")
	ctl(t, cell, "dns", "rm", "example.org").fails(exitNotFound, "no imported zone example.org.")
	ctl(t, cell, "dns", "export", "example.org").fails(exitNotFound, "no imported zone example.org.")
}

// twoParts returns a version of the zone "big" that is stored in two parts.
func twoParts(t *testing.T, serial int) zone.Stored {
	t.Helper()
	text := fmt.Appendf(nil, "big. 1 SOA a b %d 1 1 1 1", serial)
	for i := range 10_000 {
		if i%100 == 0 {
			text = fmt.Appendf(text, "\nh%d TYPE65280 \\# 3200", i)
		}
		text = fmt.Appendf(text, " %x", sha256.Sum256(fmt.Append(nil, serial, "/", i)))
	}
	z, err := zonefile.Read("big", strings.NewReader(string(text)), zonefile.Options{})
	if err != nil {
		t.Fatal(err)
	}
	stored, err := z.Encode()
	if err != nil || len(stored.Parts) != 2 {
		t.Fatalf("%d parts: %v", len(stored.Parts), err)
	}
	return stored
}

func TestZonesAreReplacedAtomically(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	files := zoneFiles{chubbytest.Start(t).ClientWith(t, client.Config{CacheBytes: client.NoCache}), "big"}
	quietly := func(int, int) {}
	replace := func(serial int, midway func()) error {
		once := sync.OnceFunc(midway)
		if err := files.put(ctx, twoParts(t, serial), func(int, int) { once() }); err != nil {
			return err
		}
		return files.sweep(ctx)
	}
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	expect := func(what string, serial uint32, count int) {
		t.Helper()
		z, err := files.get(ctx, quietly)
		must(err)
		listing, err := files.client.ReadDir(ctx, api.ZonesDir)
		must(err)
		if z.Serial() != serial || listing.Len() != count {
			t.Fatalf("%s: serial %d in %d files, want %d in %d", what, z.Serial(), listing.Len(), serial, count)
		}
	}
	must(replace(1, func() {}))
	must(replace(2, func() { expect("during an import", 1, 5) }))
	expect("after an import", 2, 3)

	must(replace(4, func() { must(replace(3, func() {})) }))
	expect("after an import that another overtook", 4, 3)

	interrupted, interrupt := context.WithCancel(ctx)
	defer interrupt()
	if files.put(interrupted, twoParts(t, 5), func(int, int) { interrupt() }) == nil {
		t.Fatal("an interrupted import succeeded")
	}
	expect("after an interrupted import", 4, 3)

	stalled := twoParts(t, 6)
	expire := sync.OnceFunc(func() { must(files.client.Remove(ctx, zonePath(stalled.Manifest.Claim()))) })
	err := files.put(ctx, stalled, func(int, int) { expire() })
	if !errors.Is(err, api.ErrConditionFailed) {
		t.Fatalf("an import whose claim has run out: %v", err)
	}
	expect("after a stalled import", 4, 3)

	overtake := sync.OnceFunc(func() { must(replace(7, func() {})) })
	if z, err := files.get(ctx, func(int, int) { overtake() }); err != nil || z.Serial() != 7 {
		t.Fatalf("an export that an import overtook: %v", err)
	}

	m, _, err := files.manifest(ctx)
	must(err)
	must(files.client.Remove(ctx, zonePath(m.PartName(0))))
	if _, err := files.get(ctx, quietly); err == nil || !strings.Contains(err.Error(), "lost a part") {
		t.Fatalf("an export without a part: %v", err)
	}
}
