// Package keyspace keeps the keys of the RESP and memcached converters in a
// cell's files: which file a key is, what that holds, and how several keys are
// read and changed at one moment.
package keyspace

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"net/url"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/chubby/chubby/api"
)

const (
	// MaxKeyLength is the most bytes in a key that is not a path.
	MaxKeyLength = 4096
	// emptyName is the file of the empty key. No escaped key has a bare percent sign.
	emptyName = "%"
	// digestMark, which no escaped key has either, is followed by the SHA-256 of a key that is too long for a name.
	digestMark = "%~"
	// longPrefix is how much of such a key's name is kept, for people to read.
	longPrefix = api.MaxComponentLength - len(digestMark) - 2*sha256.Size
)

// key is a key with its file.
type key struct {
	name, path string
	// long says that the file's name does not spell the key, so its contents do.
	long bool
}

// locate finds a key's file. dir ends with a slash.
func locate(dir, name string) (key, error) {
	if strings.HasPrefix(name, "/ls/") {
		_, _, err := api.SplitPath(name)
		return key{name: name, path: name}, err
	}
	if len(name) > MaxKeyLength {
		return key{}, api.Errorf(api.ErrTooLarge, "a key of %d bytes is over the limit of %d", len(name), MaxKeyLength)
	}
	file := escape(name)
	if len(file) <= api.MaxComponentLength {
		return key{name: name, path: dir + file}, nil
	}
	digest := sha256.Sum256([]byte(name))
	file = strings.ToValidUTF8(file[:longPrefix], "") + digestMark + hex.EncodeToString(digest[:])
	return key{name: name, path: dir + file, long: true}, nil
}

func (k key) dir() string { return k.path[:strings.LastIndexByte(k.path, '/')] }

// escape writes as %XX each byte that a path's component may not have, and the percent sign.
func escape(name string) string {
	switch name {
	case "":
		return emptyName
	case ".", "..":
		return strings.Repeat("%2E", len(name))
	}
	plain := 0
	for plain < len(name) && ' ' <= name[plain] && name[plain] <= '~' && name[plain] != '%' && name[plain] != '/' {
		plain++
	}
	if plain == len(name) {
		return name
	}
	escaped := []byte(name[:plain])
	for rest := name[plain:]; rest != ""; {
		r, size := utf8.DecodeRuneInString(rest)
		if r == '%' || r == '/' || unicode.IsControl(r) || r == utf8.RuneError && size == 1 {
			for i := range size {
				escaped = fmt.Appendf(escaped, "%%%02X", rest[i])
			}
		} else {
			escaped = append(escaped, rest[:size]...)
		}
		rest = rest[size:]
	}
	return string(escaped)
}

// keyOf returns the key of a file in dir, given the key that its contents name
// if any. A file that is no plain key's, such as one made by hand, goes by its path.
func keyOf(dir, file, stored string) string {
	name, _ := url.PathUnescape(file) // The check below covers a failure, which suits emptyName too.
	if stored != "" {
		name = stored
	}
	if k, err := locate(dir, name); err != nil || k.path != dir+file {
		return dir + file
	}
	return name
}
