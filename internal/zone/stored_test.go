package zone

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/api"
)

// sample returns a zone with records of random bytes, which do not compress.
func sample(t testing.TB, records int) *Zone {
	t.Helper()
	const origin Name = "\x07example\x00"
	all := []Record{{origin, NewBody(dns.TypeSOA, 1, strings.Repeat("\x00", 22))}}
	random, data := rand.NewChaCha8([32]byte{}), make([]byte, 1000)
	for i := range records {
		name, _ := origin.Child(fmt.Sprint(i))
		_, _ = random.Read(data)
		all = append(all, Record{name, NewBody(65280, 1, string(data))})
	}
	z, err := New(all)
	if err != nil {
		t.Fatal(err)
	}
	return z
}

func decode(stored Stored) (*Zone, error) {
	m, err := ParseManifest("example", string(stored.Contents))
	if err != nil {
		return nil, err
	}
	return m.Decode(func(name string) (string, error) {
		for i, part := range stored.Parts {
			if name == stored.Manifest.PartName(i) {
				return string(part), nil
			}
		}
		return "", api.Errorf(api.ErrNotFound, "no %s", name)
	})
}

func TestStoring(t *testing.T) {
	for records, parts := range map[int]int{1: 0, 250: 0, 259: 1, 600: 3} {
		z := sample(t, records)
		stored, err := z.Encode()
		if err != nil || len(stored.Parts) != parts || len(stored.Contents) > api.MaxFileSize {
			t.Fatalf("%d records: %d parts, %d bytes, %v", records, len(stored.Parts), len(stored.Contents), err)
		}
		if again, err := decode(stored); err != nil || !slices.Equal(again.Records, z.Records) {
			t.Fatalf("%d records do not come back: %v", records, err)
		}
		last := stored.Contents
		if parts > 0 {
			last = stored.Parts[parts-1]
		}
		last[len(last)-100]++
		if _, err := decode(stored); !errors.Is(err, api.ErrInvalid) || !strings.Contains(err.Error(), "damaged") {
			t.Errorf("%d records with a byte changed: %v", records, err)
		}
	}
}

func TestForeignManifests(t *testing.T) {
	for contents, want := range map[string]string{
		"example. 1 IN A 192.0.2.1":                      "not written by",
		`{"format": 1, "zone": "other."}`:                "not written by",
		`{"format": 1, "zone": "example.", "parts": -1}`: "not written by",
		`{"format": 2}`:                                  "newer format",
	} {
		if _, err := ParseManifest("example", contents); !errors.Is(err, api.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", contents, err, want)
		}
	}
}

func TestFileNamesAreDistinctComponents(t *testing.T) {
	seen := map[string]bool{}
	long := strings.Repeat(strings.Repeat("/", 60)+".", 4)
	for _, text := range []string{".", `\.`, `\.\.`, "a.b", `a\.b`, "a@b", "a%40b", "0/25.2.0.192.in-addr.arpa", long + "a", long + "b"} {
		origin, err := ParseName(text)
		if err != nil {
			t.Fatal(err)
		}
		name := FileName(origin)
		_, _, err = api.SplitPath(api.ZonesDir + "/" + name)
		if err != nil || seen[name] || strings.ContainsAny(name, "/@") || len(name) > maxFileName {
			t.Errorf("%s is stored as %q: %v", text, name, err)
		}
		seen[name] = true
	}
}

// FuzzUnpack covers what anyone who may write to the zones directory can have a bridge read.
func FuzzUnpack(f *testing.F) {
	soa := sample(f, 0).Records[0]
	f.Add(string(soa.Name) + string(soa.Body) + "\x01a" + string(soa.Name) + string(NewBody(dns.TypeMX, 1, "\x00\x01\x00")))
	f.Fuzz(func(t *testing.T, plain string) {
		z, err := unpack(plain)
		if err != nil {
			return
		}
		for _, r := range z.Records {
			if target := r.Body.Target(); !r.Name.Lower().Within(z.Origin) || target != "" && cutName(string(target)) != target {
				t.Errorf("%q was let into %v, serial %d", r, z.Origin, z.Serial())
			}
		}
	})
}
