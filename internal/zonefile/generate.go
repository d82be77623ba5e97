package zonefile

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/miekg/dns"
)

var (
	rangePattern    = regexp.MustCompile(`^(\d{1,9})-(\d{1,9})(?:/(\d{1,9}))?$`)
	modifierPattern = regexp.MustCompile(`^\{([-+]?\d{1,9})(?:,(\d{1,2})(?:,([doxXnN]))?)?\}`)
)

// generate reads BIND's "$GENERATE START-STOP[/STEP] NAME [TTL] [CLASS] TYPE DATA".
func (r *reader) generate(directive token, arguments []token, s scope) error {
	if len(arguments) < 4 {
		return directive.errorf("$GENERATE takes a range, a name, a type and data")
	}
	var start, stop, step int
	if match := rangePattern.FindStringSubmatch(arguments[0].text); match != nil {
		start, stop, step = number(match[1]), number(match[2]), number(cmp.Or(match[3], "1"))
	}
	if step == 0 || stop < start {
		return directive.errorf("%.50q is not a range such as 1-100 or 0-254/2", arguments[0].text)
	}
	if r.generated += (stop-start)/step + 1; r.generated > MaxGenerated {
		return directive.errorf("$GENERATE would make more than the limit of %d records for one zone", MaxGenerated)
	}
	template, err := splitQuotedData(arguments[1:])
	if err != nil {
		return err
	}
	e := entry{tokens: slices.Clone(template)}
	for value := start; value <= stop; value += step {
		for i, t := range template {
			if e.tokens[i].text, err = substitute(t, value); err != nil {
				return err
			}
			// What is generated counts as text, or a long line would be work without bound.
			r.total, r.done = r.total+len(e.tokens[i].text), r.done+len(e.tokens[i].text)
		}
		if r.total > MaxText {
			return directive.errorf("$GENERATE takes the zone's text over the limit of %d MiB", MaxText>>20)
		}
		if err := r.readRecord(e, &s); err != nil {
			return err
		}
	}
	return nil
}

// number reads what a pattern has already checked. Empty text is 0.
func number(digits string) int {
	n, _ := strconv.Atoi(digits)
	return n
}

// splitQuotedData opens the quotes that BIND wants around data of several fields, as in MX "10 mail$".
func splitQuotedData(template []token) ([]token, error) {
	last := len(template) - 1
	inner, quoted := unquote(template[last].text)
	h, data, err := readHeader(entry{tokens: template}, template[1:])
	if err != nil || !quoted || len(data) != 1 || h.rrtype == dns.TypeTXT || h.rrtype == dns.TypeSPF {
		return template, nil // The record's reader reports any fault.
	}
	fields := scanner{rest: strings.ReplaceAll(inner, `\"`, `"`), line: data[0].line}
	e, err := fields.next()
	if err != nil {
		return nil, data[0].errorf("the quoted data of $GENERATE is not valid")
	}
	return slices.Concat(template[:last], e.tokens), nil
}

// substitute replaces each $ and ${OFFSET,WIDTH,BASE}.
func substitute(t token, value int) (string, error) {
	var out strings.Builder
	for rest := t.text; rest != ""; {
		switch {
		case rest[0] == '\\':
			out.WriteString(rest[:2])
			rest = rest[2:]
		case strings.HasPrefix(rest, "$$"):
			out.WriteString(`\$`)
			rest = rest[2:]
		case strings.HasPrefix(rest, "${"):
			match := modifierPattern.FindStringSubmatch(rest[1:])
			if match == nil || value+number(match[1]) < 0 {
				return "", t.errorf("%.50q needs ${OFFSET,WIDTH,BASE}, with a result of 0 or more, a width below 100 and a base of d, o, x, X, n or N", rest)
			}
			out.WriteString(spell(value+number(match[1]), number(match[2]), cmp.Or(match[3], "d")))
			rest = rest[1+len(match[0]):]
		case rest[0] == '$':
			out.WriteString(strconv.Itoa(value))
			rest = rest[1:]
		default:
			out.WriteByte(rest[0])
			rest = rest[1:]
		}
	}
	return out.String(), nil
}

func spell(value, width int, base string) string {
	if base != "n" && base != "N" {
		return fmt.Sprintf("%0*"+base, width, value)
	}
	// Labels of one hex digit, the least significant first. The width counts their dots.
	digits := strings.Split(fmt.Sprintf("%0*x", (width+1)/2, value), "")
	slices.Reverse(digits)
	labels := strings.Join(digits, ".")
	if len(labels) < width {
		labels += "."
	}
	if base == "N" {
		return strings.ToUpper(labels)
	}
	return labels
}
