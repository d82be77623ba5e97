package zonefile

import (
	"fmt"
	"strings"

	"github.com/miekg/dns"

	"github.com/chubby/chubby/internal/zone"
)

// Line is a record as the fields of a zone file, all in printable ASCII.
type Line struct {
	Name string `json:"name"`
	TTL  uint32 `json:"ttl"`
	Type string `json:"type"`
	Data string `json:"data"`
}

// String returns the line, without its end.
func (l Line) String() string {
	return fmt.Sprintf("%s\t%d\tIN\t%s\t%s", l.Name, l.TTL, l.Type, l.Data)
}

// Format returns a line that [Read] turns into exactly the same record.
func Format(record zone.Record) Line {
	rrtype := record.Body.Type()
	l := Line{Name: record.Name.String(), TTL: record.Body.TTL(), Type: dns.Type(rrtype).String()}
	if strings.IndexAny(l.Name, "$#/") == 0 {
		l.Name = `\` + l.Name
	}
	if again, ok := parseType(strings.ToUpper(l.Type)); !ok || again != rrtype {
		l.Type = fmt.Sprint("TYPE", rrtype)
	}
	if rr, err := record.RR(); err == nil {
		if fields := strings.SplitN(rr.String(), "\t", 5); len(fields) == 5 && readsAs(fields[4], record.Body) {
			l.Data = strings.TrimSpace(fields[4])
			return l
		}
	}
	l.Data = strings.TrimSpace(fmt.Sprintf("%s %d %X", generic, len(record.Body.Data()), record.Body.Data()))
	return l
}

// readsAs checks the library's text, which for some types and bytes loses something.
func readsAs(text string, body zone.Body) bool {
	if strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }) {
		return false
	}
	fields := scanner{rest: strings.TrimSpace(text)}
	e, err := fields.next()
	if err != nil {
		return false
	}
	again, err := readData(body.Type(), token{}, e.tokens, "")
	return err == nil && again.Data() == body.Data()
}
