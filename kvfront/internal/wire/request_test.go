package wire

import (
	"fmt"
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// parse gives a reader the input so many bytes at a time.
func parse(input []byte, chunk int) (requests [][]string, failed bool) {
	var r Reader
	for start, end := 0, 0; ; {
		args, size, err := r.Next(input[start:end:end])
		switch start += size; {
		case err != nil || size == 0 && end == len(input):
			return requests, err != nil
		case size == 0:
			end = min(end+chunk, len(input))
		case len(args) > 0:
			requests = append(requests, slices.Clone(args))
		}
	}
}

func TestRequestsSurviveAnyChunking(t *testing.T) {
	word := rapid.Map(rapid.SliceOfN(rapid.Byte(), 0, 20), func(b []byte) string { return string(b) })
	rapid.Check(t, func(t *rapid.T) {
		want := rapid.SliceOfN(rapid.SliceOfN(word, 1, 5), 1, 5).Draw(t, "requests")
		var input []byte
		for _, args := range want {
			input = fmt.Appendf(input, "*%d\r\n", len(args))
			for _, arg := range args {
				input = fmt.Appendf(input, "$%d\r\n%s\r\n", len(arg), arg)
			}
			input = append(input, rapid.SampledFrom([]string{"", "\r\n", "*0\r\n", "*-1\r\n"}).Draw(t, "nothing")...)
		}
		if got, failed := parse(input, rapid.IntRange(1, 50).Draw(t, "chunk")); failed || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %q, failed %v", got, failed)
		}
	})
}

func TestInlineQuoting(t *testing.T) {
	for line, want := range map[string][]string{
		"  GET\tk \r\n":                 {"GET", "k"},
		`SET k "a b\x41\n\"" ''` + "\n": {"SET", "k", "a bA\n\"", ""},
		`x'it\'s \n' "\xZZ"` + "\n":     {`xit's \n`, "xZZ"},
		"SET proto HTTP/1.1\n":          {"SET", "proto", "HTTP/1.1"},
		`"a"b` + "\n":                   nil,
		`"a\` + "\n":                    nil,
	} {
		if got, failed := parse([]byte(line), 3); failed != (want == nil) || !failed && !slices.Equal(got[0], want) {
			t.Errorf("%q gives %q, failed %v", line, got, failed)
		}
	}
}

func FuzzReader(f *testing.F) {
	for _, input := range []string{"*2\r\n$3\r\nGET\r\n$1\r\nk\r\n", "*1\r\n$9223372036854775807\r\n", "SET k \"\\x41\"\n", "$3\r\n", "*-0\r\n"} {
		f.Add([]byte(input))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		whole, wholeFailed := parse(input, len(input))
		if bytewise, failed := parse(input, 1); failed != wholeFailed || !reflect.DeepEqual(whole, bytewise) {
			t.Errorf("whole it gives %q, %v; a byte at a time %q, %v", whole, wholeFailed, bytewise, failed)
		}
	})
}
