// Package backupfile reads and writes the file that holds a backup:
//
//	"chubby backup FORMAT\n"
//	the Header, as JSON
//	each record's key, and its value
//	the SHA-256 of all that comes before it
//
// The header, the keys and the values each follow their length, of four bytes, big-endian.
package backupfile

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"strconv"
	"strings"
	"time"

	"github.com/chubby/chubby/api"
)

// Format is the version of the file, and of the records in it.
const Format = 1

const (
	magic = "chubby backup "
	// maxField is more than any record, and keeps a damaged length from taking the memory.
	maxField    = 1 << 20
	bufferBytes = 256 << 10
)

// Header describes a backup.
type Header struct {
	Cell string `json:"cell"`
	// ID tells the cell from any other of its name, and from its own restorations.
	ID    string    `json:"id"`
	Taken time.Time `json:"taken"`
	// Version is that of the cell's latest change.
	Version uint64 `json:"version"`
	Records uint64 `json:"records"`
}

// Summary describes a file that has been read to its end, and is whole.
type Summary struct {
	Header
	Bytes int64 `json:"bytes"`
	// Checksum is the file's SHA-256 trailer, in hexadecimal.
	Checksum string `json:"checksum"`
}

// Write writes a backup of as many records as the header says.
func Write(to io.Writer, header Header, records iter.Seq2[string, []byte]) error {
	digest := sha256.New()
	out := bufio.NewWriterSize(io.MultiWriter(to, digest), bufferBytes)
	field := func(data []byte) error {
		if len(data) > maxField {
			return fmt.Errorf("a record of %d bytes is too large for a backup", len(data))
		}
		_, _ = out.Write(binary.BigEndian.AppendUint32(nil, uint32(len(data)))) // The writer keeps its error.
		_, err := out.Write(data)
		return err
	}
	_, _ = fmt.Fprintf(out, "%s%d\n", magic, Format)
	encoded, err := json.Marshal(header)
	if err := errors.Join(err, field(encoded)); err != nil {
		return err
	}
	var written uint64
	for key, value := range records {
		if err := field([]byte(key)); err != nil {
			return err
		}
		if err := field(value); err != nil {
			return err
		}
		written++
	}
	if written != header.Records {
		return fmt.Errorf("the backup has %d records, and its header says %d", written, header.Records)
	}
	if err := out.Flush(); err != nil {
		return err
	}
	_, err = to.Write(digest.Sum(nil))
	return err
}

// Read calls visit, unless it is nil, with each record. What it was given may be
// trusted only once Read has succeeded. A file that is not a whole backup gives api.ErrInvalid.
func Read(from io.Reader, visit func(key string, value []byte) error) (Summary, error) {
	buffered, digest := bufio.NewReaderSize(from, bufferBytes), sha256.New()
	line, err := buffered.ReadSlice('\n')
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, bufio.ErrBufferFull) {
		return Summary{}, err
	}
	if err := checkFirstLine(string(line)); err != nil {
		return Summary{}, err
	}
	digest.Write(line)
	in := &fields{from: io.TeeReader(buffered, digest), bytes: int64(len(line))}
	var header Header
	if encoded := in.next(); in.err == nil && json.Unmarshal(encoded, &header) != nil {
		return Summary{}, damaged("its header cannot be read")
	}
	for i := uint64(0); i < header.Records && in.err == nil; i++ {
		if key, value := in.next(), in.next(); in.err == nil && visit != nil {
			in.err = visit(string(key), value)
		}
	}
	want := digest.Sum(nil)
	switch trailer := in.take(sha256.Size); {
	case in.err != nil:
		return Summary{}, in.err
	case !bytes.Equal(trailer, want):
		return Summary{}, damaged("its checksum does not match")
	}
	switch _, err := buffered.ReadByte(); {
	case err == nil:
		return Summary{}, damaged("something follows its end")
	case !errors.Is(err, io.EOF):
		return Summary{}, err
	}
	return Summary{header, in.bytes, hex.EncodeToString(want)}, nil
}

func checkFirstLine(line string) error {
	rest, ours := strings.CutPrefix(line, magic)
	switch format, err := strconv.Atoi(strings.TrimSuffix(rest, "\n")); {
	case line == "":
		return damaged("it is empty")
	case strings.HasPrefix(line, "\x1f\x8b"):
		return api.Errorf(api.ErrInvalid, "it is compressed with gzip; unpack it first")
	case !ours:
		return api.Errorf(api.ErrInvalid, "it is not a Chubby backup")
	case strings.HasSuffix(rest, "\r\n"):
		return damaged("it has been copied as text, which changed its line ends")
	case err != nil || format < 1:
		return damaged("its format cannot be read")
	case format > Format:
		return api.Errorf(api.ErrInvalid, "the backup has format %d and this version knows only %d; upgrade", format, Format)
	}
	return nil
}

func damaged(how string) error { return api.Errorf(api.ErrInvalid, "the backup is damaged: %s", how) }

// fields reads nothing more after its first error.
type fields struct {
	from  io.Reader
	bytes int64
	err   error
}

func (f *fields) take(n int) []byte {
	if f.err != nil {
		return nil
	}
	data := make([]byte, n)
	n, f.err = io.ReadFull(f.from, data)
	if f.bytes += int64(n); errors.Is(f.err, io.EOF) || errors.Is(f.err, io.ErrUnexpectedEOF) {
		f.err = damaged(fmt.Sprintf("it is cut short, at %d bytes", f.bytes))
	}
	return data
}

func (f *fields) next() []byte {
	length := f.take(4)
	if f.err != nil {
		return nil
	}
	n := binary.BigEndian.Uint32(length)
	if n > maxField {
		f.err = damaged(fmt.Sprintf("the length before byte %d is impossible", f.bytes))
	}
	return f.take(int(n))
}
