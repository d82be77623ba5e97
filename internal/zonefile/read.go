// Package zonefile reads and writes DNS zone files (RFC 1035, section 5). It
// handles lines and directives itself, so that each fault has its line and each
// directive a bound, and leaves the data of records to miekg/dns.
package zonefile

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/textfile"
	"github.com/chubby/chubby/internal/zone"
)

// Limits on one zone's text, with all that it includes.
const (
	MaxText         = 256 << 20
	MaxIncludes     = 1000
	MaxIncludeDepth = 8
	// MaxGenerated bounds the records of all $GENERATE directives together.
	MaxGenerated = 250_000
)

// Options are those of [Read].
type Options struct {
	// Origin, if set, is the zone's name. The file may state it instead.
	Origin zone.Name
	// Folder is all that $INCLUDE can reach. Without one it is refused.
	Folder string
	// Progress, if set, is called often with the bytes read and the bytes known of.
	Progress func(done, total int)
}

// place is where a record was written.
type place struct {
	file string
	line int
}

// placedError is an error that already says where it is.
type placedError struct{ error }

func (p place) refuse(reason error) error {
	return placedError{api.Errorf(api.ErrInvalid, "%s: line %d: %v", p.file, p.line, reason)}
}

// scope is the state that an included file inherits and cannot change for its includer.
type scope struct {
	// file is the name for messages, and folder is the file's, within Options.Folder.
	file, folder string
	depth        int
	origin       zone.Name
	// owner is the name of the last record.
	owner zone.Name
}

type reader struct {
	Options
	records []zone.Record
	places  []place

	// ttl is for records without one. fixedTTL says that $TTL has set it.
	ttl              uint32
	hasTTL, fixedTTL bool

	done, total                     int
	recordBytes, generated, include int
}

// Read returns the zone in a file, whose name is for messages. A fault in the
// file is api.ErrInvalid, and names its line.
func Read(name string, file io.Reader, options Options) (*zone.Zone, error) {
	r := &reader{Options: options}
	err := r.readFile(file, scope{file: name, folder: ".", origin: options.Origin})
	var z *zone.Zone
	if err == nil {
		z, err = zone.New(r.records)
	}
	if fault, ok := errors.AsType[*zone.Fault](err); ok {
		err = r.places[fault.Index].refuse(fault)
	}
	if placed, ok := errors.AsType[placedError](err); ok {
		return nil, placed.error
	}
	if err != nil {
		return nil, api.Errorf(api.ErrInvalid, "%s: %w", name, err)
	}
	return z, nil
}

func (r *reader) readFile(file io.Reader, s scope) error {
	data, err := io.ReadAll(io.LimitReader(file, int64(MaxText-r.total+1)))
	if err != nil {
		return err
	}
	if r.total+len(data) > MaxText {
		return fmt.Errorf("the zone's text is over the limit of %d MiB", MaxText>>20)
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return placedError{api.Errorf(api.ErrInvalid, "%s: %v", s.file, err)}
	}
	r.total += len(text)
	for lines := (scanner{rest: text, line: 1}); ; {
		before := len(lines.rest)
		e, err := lines.next()
		if r.done += before - len(lines.rest); r.Progress != nil {
			r.Progress(r.done, r.total)
		}
		if err == nil {
			err = r.readEntry(e, &s)
		}
		if at, ok := errors.AsType[lineError](err); ok {
			return place{s.file, at.line}.refuse(at.error)
		}
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
	}
}

func (r *reader) readEntry(e entry, s *scope) (err error) {
	first, arguments := e.tokens[0], e.tokens[1:]
	if first.text[0] != '$' {
		return r.readRecord(e, s)
	}
	switch directive := strings.ToUpper(first.text); {
	case directive == "$ORIGIN" && len(arguments) == 1:
		// With nothing to be relative to, a name without its final dot can mean only one thing.
		s.origin, err = absolute(arguments[0], cmp.Or(s.origin, zone.Root))
	case directive == "$TTL" && len(arguments) == 1:
		r.ttl, err = parseTTL(arguments[0])
		r.hasTTL, r.fixedTTL = true, true
	case directive == "$ORIGIN" || directive == "$TTL":
		err = first.errorf("%s takes one value", directive)
	case directive == "$INCLUDE":
		err = r.readInclude(first, arguments, *s)
	case directive == "$GENERATE":
		err = r.generate(first, arguments, *s)
	default:
		err = first.errorf("%.50q is not a directive: there are $ORIGIN, $TTL, $INCLUDE and $GENERATE", first.text)
	}
	return err
}

// add keeps a record, within the limits of a zone.
func (r *reader) add(record zone.Record, at token, s *scope) error {
	if len(r.records) == zone.MaxRecords {
		return at.errorf("the zone has more than the limit of %d records", zone.MaxRecords)
	}
	if r.recordBytes += len(record.Name) + len(record.Body); r.recordBytes > zone.MaxBytes {
		return at.errorf("the zone's records are over the limit of %d MiB", zone.MaxBytes>>20)
	}
	r.records, r.places = append(r.records, record), append(r.places, place{s.file, at.line})
	return nil
}
