package textfile_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"

	"pgregory.net/rapid"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/textfile"
)

const mark = "\uFEFF"

func inUTF16(order binary.AppendByteOrder, text string) (data []byte) {
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return data
}

func TestEveryWayOfSavingReadsAlike(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		lines := rapid.SliceOf(rapid.StringMatching(`([^\x00\r\n\x{FEFF}]|[😀\x{FFFD}]){0,8}`)).Draw(t, "lines")
		want := strings.Join(lines, "\n")
		for _, end := range []string{"\n", "\r\n", "\r"} {
			text := strings.Join(lines, end)
			for _, saved := range [][]byte{
				[]byte(text), []byte(mark + text), []byte(mark + mark + text),
				inUTF16(binary.LittleEndian, mark+text), inUTF16(binary.BigEndian, mark+text),
			} {
				if got, err := textfile.Decode(saved); err != nil || got != want {
					t.Fatalf("%q gave %q, %v; want %q", saved, got, err, want)
				}
			}
		}
	})
}

var refusals = []struct {
	saved []byte
	cause string
}{
	{[]byte("one\ncaf\xe9"), "line 2 is not valid UTF-8"},
	{[]byte("one\r\ntwo\rcut \xe6\x97"), "line 3 is not valid UTF-8"},
	{inUTF16(binary.LittleEndian, "no mark"), "line 1 has a NUL"},
	{[]byte("\xff\xfe\x00\x00a\x00\x00\x00"), "UTF-32"},
	{[]byte("\x00\x00\xfe\xff\x00\x00\x00a"), "UTF-32"},
	{append(inUTF16(binary.LittleEndian, mark+"one\r\n"), 'x'), "line 2 ends in half"},
	{append(inUTF16(binary.BigEndian, mark+"one\n"), 0xD8, 0x00), "line 2 is not valid UTF-16"},
	{append(inUTF16(binary.BigEndian, mark), 0xDC, 0x00, 0xD8, 0x00), "line 1 is not valid UTF-16"},
}

func TestOtherEncodingsAreRefusedWithTheLine(t *testing.T) {
	for _, c := range refusals {
		got, err := textfile.Decode(c.saved)
		if got != "" || !errors.Is(err, api.ErrInvalid) || !strings.Contains(err.Error(), c.cause) || !strings.Contains(err.Error(), "save the file as UTF-8") {
			t.Errorf("%q gave %q, %v; want a mention of %q", c.saved, got, err, c.cause)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte(mark + "a\r\r\nb"))
	f.Add(inUTF16(binary.LittleEndian, mark+"😀\r\n"))
	for _, c := range refusals {
		f.Add(c.saved)
	}
	f.Fuzz(func(t *testing.T, saved []byte) {
		given := bytes.Clone(saved)
		text, err := textfile.Decode(given)
		if !bytes.Equal(given, saved) || err != nil && !errors.Is(err, api.ErrInvalid) {
			t.Fatalf("%q became %q, with the error %v", saved, given, err)
		}
		again, err := textfile.Decode([]byte(text))
		if err != nil || again != text || !utf8.ValidString(text) || strings.ContainsAny(text, "\r\x00") {
			t.Fatalf("%q gave %q, and that %q, %v", saved, text, again, err)
		}
	})
}
