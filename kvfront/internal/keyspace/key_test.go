package keyspace

import (
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/chubby/chubby/api"
)

// roundTrip fails unless a key and its value come back from their file. Two keys then cannot share one.
func roundTrip(t rapid.TB, name string, v Value) {
	dir := directories[0]
	k, err := locate(dir, name)
	if strings.HasPrefix(name, "/ls/") || len(name) > MaxKeyLength {
		return
	}
	file := strings.TrimPrefix(k.path, dir)
	if err != nil || api.CheckComponent(file) != nil {
		t.Fatalf("%q becomes %q: %v", name, file, err)
	}
	contents := string(encode(k, v))
	if format, later := laterFormat(contents); later {
		t.Fatalf("%+v is taken for format %d", v, format)
	}
	got, stored := decode(contents)
	if back := keyOf(dir, file, stored); back != name || got != v {
		t.Fatalf("%q and %+v come back from %q as %q and %+v", name, v, file, back, got)
	}
}

func TestKeysAndValuesComeBack(t *testing.T) {
	piece := rapid.SampledFrom([]string{
		"a", ".", "/", "%", "%2F", "%~", "+", " ", "\x00", "\x7f", "\u0085", "é", "\xc3", "\ufffd", "1:", "\n", marker, anyMarker + "2 ", strings.Repeat("é", 60),
	})
	text := rapid.Map(rapid.SliceOf(piece), func(pieces []string) string { return strings.Join(pieces, "") })
	rapid.Check(t, func(t *rapid.T) {
		v := Value{Type: String, Data: text.Draw(t, "data"), Flags: rapid.SampledFrom([]uint32{0, 0, 1<<32 - 1}).Draw(t, "flags")}
		if rapid.Bool().Draw(t, "hash") {
			v = Value{Type: Hash, Data: Join([]string{text.Draw(t, "field"), v.Data})}
		}
		roundTrip(t, text.Draw(t, "key"), v)
	})
}

func FuzzFile(f *testing.F) {
	f.Add("", marker+"hash 0\n0:\n8:1:f\n1:v\n\n")
	f.Add("..", marker+"hash 0\n0:\n4:1:f\n\n")
	f.Add(strings.Repeat("/", 100), marker+"string 1\n9223372036854775807:")
	f.Fuzz(func(t *testing.T, name, contents string) {
		roundTrip(t, name, Value{Type: String, Data: contents})
		v, _ := decode(contents)
		if pairs, ok := Split(v.Data); v.Type == Hash && (!ok || len(pairs)%2 != 0) {
			t.Errorf("%q is taken for a hash", contents)
		}
	})
}
