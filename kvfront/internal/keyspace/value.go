package keyspace

import (
	"fmt"
	"strconv"
	"strings"
)

// Type is what a key holds.
type Type uint8

// Only a key that is a path can be a Directory.
const (
	None Type = iota
	String
	Hash
	Directory
)

func (t Type) String() string { return [...]string{"none", "string", "hash", "directory"}[t] }

// Value is what a key holds. The zero Value is that of a key that does not exist.
type Value struct {
	Type Type
	// Flags are a memcached client's.
	Flags uint32
	// Data is the string, or for a hash what [Join] returns.
	Data   string
	Expiry Expiry
}

// Exists reports whether the key exists.
func (v Value) Exists() bool { return v.Type != None }

// marker starts a file that holds more than a string. The rest of its first
// line is the type and the flags, and then comes Join(long key, data).
const marker = anyMarker + "1 "

// anyMarker is followed by the format's number.
const anyMarker = "\x00chubby-kv"

// laterFormat returns the number of the format that contents are in, if that is newer than ours.
func laterFormat(contents string) (format int, later bool) {
	rest, marked := strings.CutPrefix(contents, anyMarker)
	if !marked {
		return 0, false
	}
	number, _, ended := strings.Cut(rest, " ")
	format, err := strconv.Atoi(number)
	return format, ended && err == nil && format > 1
}

// encode returns a file's contents, which for most strings are just the string.
func encode(k key, v Value) []byte {
	if v.Type == String && v.Flags == 0 && !k.long && !strings.HasPrefix(v.Data, anyMarker) {
		return []byte(v.Data)
	}
	name := ""
	if k.long {
		name = k.name
	}
	return fmt.Appendf(nil, "%s%s %d\n%s", marker, v.Type, v.Flags, Join([]string{name, v.Data}))
}

// decode returns a file's value, and its key if that is long. Contents that encode did not write are a string.
func decode(contents string) (v Value, long string) {
	plain := Value{Type: String, Data: contents}
	rest, marked := strings.CutPrefix(contents, marker)
	if !marked {
		return plain, ""
	}
	header, rest, _ := strings.Cut(rest, "\n")
	kind, number, _ := strings.Cut(header, " ")
	flags, err := strconv.ParseUint(number, 10, 32)
	parts, ok := Split(rest)
	if err != nil || !ok || len(parts) != 2 {
		return plain, ""
	}
	v = Value{Type: String, Flags: uint32(flags), Data: parts[1]}
	if kind == Hash.String() {
		if fields, ok := Split(v.Data); ok && len(fields) > 0 && len(fields)%2 == 0 {
			v.Type = Hash
		}
	}
	if kind != v.Type.String() {
		return plain, ""
	}
	return v, parts[0]
}

// Join packs strings into one: each as its length, a colon, itself and a newline.
func Join(parts []string) string {
	var packed []byte
	for _, part := range parts {
		packed = append(strconv.AppendInt(packed, int64(len(part)), 10), ':')
		packed = append(append(packed, part...), '\n')
	}
	return string(packed)
}

// Split undoes Join, and reports whether packed is well formed.
func Split(packed string) (parts []string, ok bool) {
	for packed != "" {
		number, rest, _ := strings.Cut(packed, ":")
		size, err := strconv.Atoi(number)
		if err != nil || size < 0 || size >= len(rest) || rest[size] != '\n' {
			return nil, false
		}
		parts, packed = append(parts, rest[:size]), rest[size+1:]
	}
	return parts, true
}
