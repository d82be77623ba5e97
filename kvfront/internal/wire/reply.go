package wire

import (
	"fmt"
	"strconv"

	"github.com/tidwall/redcon"
)

// Kind is the type of a reply.
type Kind uint8

// RESP2 has no kind after KindArray, and writes those as the nearest that it has.
const (
	KindNull Kind = iota
	KindNullArray
	KindStatus
	KindError
	KindInteger
	KindBulk
	KindArray
	KindMap
	KindSet
	KindPush
	KindDouble
	KindBoolean
	KindVerbatim
	// KindSeveral is any number of replies, one after another.
	KindSeveral
)

// Reply is an answer in either version of the protocol. The zero Reply is null.
type Reply struct {
	Kind   Kind
	Number int64
	Text   string
	// Items of a map are keys and values in turn.
	Items []Reply
}

// Common replies.
var (
	Null = Reply{}
	OK   = Status("OK")
)

// Status returns a simple string.
func Status(text string) Reply { return Reply{Kind: KindStatus, Text: text} }

// Error returns an error, whose first word is its code.
func Error(text string) Reply { return Reply{Kind: KindError, Text: text} }

// Errorf is Error with a format.
func Errorf(format string, args ...any) Reply { return Error(fmt.Sprintf(format, args...)) }

// Integer returns an integer.
func Integer[N int | int64 | uint64](n N) Reply { return Reply{Kind: KindInteger, Number: int64(n)} }

// Bit returns the integer 1 or 0.
func Bit(set bool) Reply {
	if set {
		return Integer(1)
	}
	return Integer(0)
}

// Bulk returns a string of any bytes.
func Bulk(text string) Reply { return Reply{Kind: KindBulk, Text: text} }

// Array returns an array.
func Array(items ...Reply) Reply { return Reply{Kind: KindArray, Items: items} }

// Map returns a map of keys and values in turn.
func Map(items ...Reply) Reply { return Reply{Kind: KindMap, Items: items} }

// Push returns a message that no request asked for.
func Push(items ...Reply) Reply { return Reply{Kind: KindPush, Items: items} }

// Bulks returns each string as a reply.
func Bulks(texts ...string) []Reply {
	items := make([]Reply, len(texts))
	for i, text := range texts {
		items[i] = Bulk(text)
	}
	return items
}

// Failed reports whether the reply is an error.
func (r Reply) Failed() bool { return r.Kind == KindError }

// Size returns about how much memory the reply takes.
func (r Reply) Size() int {
	const own = 56
	size := own + len(r.Text)
	for _, item := range r.Items {
		size += item.Size()
	}
	return size
}

// AppendHead appends all of the reply but its items, which the caller appends
// next. It can so send a long reply in parts.
func (r *Reply) AppendHead(out []byte, resp3 bool) []byte {
	if resp3 {
		switch r.Kind {
		case KindNull, KindNullArray:
			return append(out, "_\r\n"...)
		case KindMap:
			return appendCount(out, '%', len(r.Items)/2)
		case KindSet:
			return appendCount(out, '~', len(r.Items))
		case KindPush:
			return appendCount(out, '>', len(r.Items))
		case KindDouble:
			return fmt.Appendf(out, ",%s\r\n", r.Text)
		case KindBoolean:
			return fmt.Appendf(out, "#%c\r\n", "ft"[r.Number])
		case KindVerbatim:
			return fmt.Appendf(out, "=%d\r\ntxt:%s\r\n", len("txt:")+len(r.Text), r.Text)
		default:
		}
	}
	switch r.Kind {
	case KindNull:
		return redcon.AppendNull(out)
	case KindNullArray:
		return redcon.AppendArray(out, -1)
	case KindStatus:
		return redcon.AppendString(out, r.Text)
	case KindError:
		return redcon.AppendError(out, r.Text)
	case KindInteger, KindBoolean:
		return redcon.AppendInt(out, r.Number)
	case KindBulk, KindDouble, KindVerbatim:
		return redcon.AppendBulkString(out, r.Text)
	case KindSeveral:
		return out
	default:
		return redcon.AppendArray(out, len(r.Items))
	}
}

func appendCount(out []byte, kind byte, count int) []byte {
	return append(strconv.AppendInt(append(out, kind), int64(count), 10), "\r\n"...)
}
