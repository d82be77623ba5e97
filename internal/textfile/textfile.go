// Package textfile decodes text as people's editors really save it.
package textfile

import (
	"bytes"
	"encoding/binary"
	"strings"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/chubby/chubby/api"
)

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// Decode returns data as UTF-8 with no byte-order mark and "\n" line ends. It
// reads UTF-8, and UTF-16 that starts with a byte-order mark. Any other
// encoding would be a guess, so it is refused with the line of the first bad byte.
func Decode(data []byte) (string, error) {
	var text string
	var err error
	switch {
	case bytes.HasPrefix(data, []byte{0xFF, 0xFE}):
		text, err = fromUTF16(data, binary.LittleEndian)
	case bytes.HasPrefix(data, []byte{0xFE, 0xFF}):
		text, err = fromUTF16(data, binary.BigEndian)
	default:
		text = string(data)
	}
	if err != nil {
		return "", err
	}
	text = strings.TrimLeft(text, "\uFEFF")
	if strings.Contains(text, "\r") {
		text = lineEnds.Replace(text)
	}
	for i, r := range text {
		switch {
		case r == 0:
			return "", refusal(text[:i], "has a NUL byte, as UTF-32 or UTF-16 without a byte-order mark would")
		case r == utf8.RuneError && !strings.HasPrefix(text[i:], string(utf8.RuneError)):
			return "", refusal(text[:i], "is not valid UTF-8")
		}
	}
	return text, nil
}

func refusal(before, fault string) error {
	return api.Errorf(api.ErrInvalid, "line %d %s; save the file as UTF-8", strings.Count(before, "\n")+1, fault)
}

func fromUTF16(data []byte, order binary.ByteOrder) (string, error) {
	var text strings.Builder
	for len(data) >= 2 {
		r := rune(order.Uint16(data))
		if data = data[2:]; utf16.IsSurrogate(r) {
			if len(data) < 2 || utf16.DecodeRune(r, rune(order.Uint16(data))) == utf8.RuneError {
				return "", refusal(text.String(), "is not valid UTF-16")
			}
			r, data = utf16.DecodeRune(r, rune(order.Uint16(data))), data[2:]
		}
		text.WriteRune(r)
	}
	if len(data) > 0 {
		return "", refusal(text.String(), "ends in half a UTF-16 character")
	}
	return text.String(), nil
}
