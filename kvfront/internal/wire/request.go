// Package wire reads the requests and writes the replies of RESP2 and RESP3.
package wire

import "fmt"

// Limits on one request.
const (
	MaxRequest   = 4 << 20
	MaxArguments = 1 << 16
	MaxInline    = 64 << 10
	// maxHeader is the longest line with a count or a length.
	maxHeader = 16
	// keptArguments is the room that a Reader keeps between requests.
	keptArguments = 64
)

// ProtocolError is input after which no more can be understood.
type ProtocolError string

func (e ProtocolError) Error() string { return "Protocol error: " + string(e) }

const (
	errCount  ProtocolError = "invalid multibulk length"
	errLength ProtocolError = "invalid bulk length"
)

// Reader parses one connection's requests. redcon's parser trusts every length, and so is not used.
type Reader struct {
	// checked bytes of the unfinished request are sound, and missing arguments come after them.
	checked, missing int
	// parts has the places of its arguments so far.
	parts []part
	args  []string
}

// part is about as small as the shortest argument, whose bytes are what counts against the converter's memory.
type part struct{ start, end int32 }

// Next returns the request that input starts with, and its size. That is 0 if
// it is not complete: call again with more. An empty request has no arguments.
// The slice is good until the next call, and its strings for ever.
func (r *Reader) Next(input []byte) (args []string, size int, err error) {
	if len(input) == 0 {
		return nil, 0, nil
	}
	if input[0] != '*' {
		return r.inline(input)
	}
	if complete, err := r.measure(input); !complete {
		return nil, 0, err
	}
	// One copy serves all the arguments.
	text, args := string(input[:r.checked]), r.args[:0]
	for _, part := range r.parts {
		args = append(args, text[part.start:part.end])
	}
	if r.checked, r.parts = 0, r.parts[:0]; len(args) <= keptArguments {
		r.args = args
	} else {
		r.parts = nil
	}
	return args, len(text), nil
}

// Rest lets go of the last requests, which may be large.
func (r *Reader) Rest() { clear(r.args[:cap(r.args)]) }

func (r *Reader) measure(input []byte) (complete bool, err error) {
	if r.checked == 0 {
		count, size, ok := header(input)
		if !ok || count > MaxArguments {
			return false, errCount
		} else if size == 0 {
			return false, nil
		}
		r.checked, r.missing = size, count
	}
	for ; r.missing > 0; r.missing-- {
		rest := input[r.checked:]
		if len(rest) == 0 {
			return false, nil
		} else if rest[0] != '$' {
			return false, ProtocolError(fmt.Sprintf("expected '$', got %q", rest[0]))
		}
		length, size, ok := header(rest)
		switch whole := size + length + len("\r\n"); {
		case !ok || length < 0:
			return false, errLength
		case r.checked+whole > MaxRequest:
			return false, errLength + ProtocolError(fmt.Sprintf(": a request has at most %d MiB", MaxRequest>>20))
		case size == 0 || len(rest) < whole:
			return false, nil
		case rest[whole-2] != '\r' || rest[whole-1] != '\n':
			return false, errLength
		default:
			r.parts = append(r.parts, part{int32(r.checked + size), int32(r.checked + size + length)})
			r.checked += whole
		}
	}
	return true, nil
}

// header parses the number after a type's byte, and returns the size of the line, or 0 if it has not ended.
// A number over any limit is returned as just over them all.
func header(input []byte) (number, size int, ok bool) {
	first, sign := 1, 1
	if len(input) > 1 && input[1] == '-' {
		first, sign = 2, -1
	}
	i := first
	for ; i < min(len(input), maxHeader) && '0' <= input[i] && input[i] <= '9'; i++ {
		number = min(10*number+int(input[i]-'0'), MaxRequest+1)
	}
	if len(input) < i+2 {
		return 0, 0, i == len(input) || input[i] == '\r'
	}
	return sign * number, i + 2, i > first && input[i] == '\r' && input[i+1] == '\n' && (sign > 0 || number > 0)
}
