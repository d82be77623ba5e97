package wire

import (
	"bytes"
	"encoding/hex"
	"strings"

	"github.com/chubby/chubby/kvfront/internal/tcp"
)

const (
	errQuotes ProtocolError = "unbalanced quotes in request"
	errInline ProtocolError = "too big inline request"
	// ErrHTTP is the error for an HTTP request.
	ErrHTTP ProtocolError = "this port speaks RESP, not HTTP"

	blanks = " \t\r\n\v\f"
)

// inline parses a line as people type it. redcon's parser takes memory by the square of a line's length.
func (r *Reader) inline(input []byte) (args []string, size int, err error) {
	end := bytes.IndexByte(input[r.checked:], '\n')
	if end < 0 {
		if r.checked = len(input); len(input) > MaxInline {
			return nil, 0, errInline
		}
		return nil, 0, nil
	}
	line := input[:r.checked+end+1]
	if r.checked = 0; len(line) > MaxInline+1 {
		return nil, 0, errInline
	}
	if tcp.IsHTTP(line) {
		return nil, 0, ErrHTTP
	}
	for rest := bytes.TrimLeft(line, blanks); len(rest) > 0; rest = bytes.TrimLeft(rest, blanks) {
		var word []byte
		if word, rest, err = nextWord(rest); err != nil {
			return nil, 0, err
		}
		args = append(args, string(word))
	}
	if len(args) > 0 && strings.EqualFold(args[0], "Host:") {
		return nil, 0, ErrHTTP
	}
	return args, len(line), nil
}

// nextWord takes text that ends with a newline.
func nextWord(text []byte) (word, rest []byte, err error) {
	i := bytes.IndexAny(text, blanks+`"'`)
	word, quote := append(word, text[:i]...), text[i]
	if quote != '"' && quote != '\'' {
		return word, text[i:], nil
	}
	for rest = text[i+1:]; len(rest) > 1; {
		c, size := rest[0], 1
		switch {
		case c == quote && strings.IndexByte(blanks, rest[1]) >= 0:
			return word, rest[1:], nil
		case c == quote:
			return nil, nil, errQuotes
		case c == '\\' && quote == '"':
			c, size = unescape(rest)
		case c == '\\' && rest[1] == quote:
			c, size = quote, 2
		}
		word, rest = append(word, c), rest[size:]
	}
	return nil, nil, errQuotes
}

func unescape(text []byte) (c byte, size int) {
	if len(text) >= 4 && text[1] == 'x' {
		if decoded, err := hex.AppendDecode(nil, text[2:4]); err == nil {
			return decoded[0], 4
		}
	}
	if i := strings.IndexByte("nrtba", text[1]); i >= 0 {
		return "\n\r\t\b\a"[i], 2
	}
	return text[1], 2
}
