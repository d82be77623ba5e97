package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// steersTerminal reports whether a terminal would act on r instead of showing it.
func steersTerminal(r rune) bool {
	return unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}

// printable escapes what could move the cursor, reorder text or start a line,
// and bytes that are not UTF-8. Users' text goes through it on its way to people.
func printable(text string) string {
	var out strings.Builder
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		if steersTerminal(r) || r == utf8.RuneError && size == 1 {
			quoted := strconv.QuoteToASCII(text[:size])
			out.WriteString(quoted[1 : len(quoted)-1])
		} else {
			out.WriteString(text[:size])
		}
		text = text[size:]
	}
	return out.String()
}

// writeJSON writes one line, which is as safe on a terminal as printable's text.
func writeJSON[T any](to io.Writer, value T) error {
	var encoded, out bytes.Buffer
	encoder := json.NewEncoder(&encoded)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(value); err != nil {
		return err
	}
	for _, r := range encoded.String() {
		if r == '\n' || !steersTerminal(r) {
			out.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&out, `\u%04x`, unit)
		}
	}
	_, err := to.Write(out.Bytes())
	return err
}

// printLine prints one line for people on standard output.
func (a *app) printLine(format string, args ...any) error {
	_, err := fmt.Fprintln(a.stdout, printable(fmt.Sprintf(format, args...)))
	return err
}

// printTable prints rows for people on standard output, in aligned columns.
func (a *app) printTable(rows [][]string) error { return writeTable(a.stdout, rows) }

// printTables prints the tables that have rows, with an empty line between them.
func (a *app) printTables(tables ...[][]string) error { return writeTables(a.stdout, tables...) }

func writeTables(to io.Writer, tables ...[][]string) error {
	var rows [][]string
	for _, table := range tables {
		if len(rows) > 0 && len(table) > 0 {
			rows = append(rows, nil) // A line with no cells also ends the columns.
		}
		rows = append(rows, table...)
	}
	return writeTable(to, rows)
}

func writeTable(to io.Writer, rows [][]string) error {
	table := tabwriter.NewWriter(to, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = printable(cell)
		}
		if _, err := fmt.Fprintln(table, strings.TrimRight(strings.Join(cells, "\t"), "\t")); err != nil {
			return err
		}
	}
	return table.Flush()
}

// span shows milliseconds no more exactly than a person needs.
func span(ms int64) string {
	switch d := time.Duration(ms) * time.Millisecond; {
	case d < time.Second:
		return d.String()
	case d < time.Minute:
		return d.Round(100 * time.Millisecond).String()
	case d < 2*day:
		return d.Round(time.Second).String()
	default:
		return fmt.Sprintf("%d days", d/day)
	}
}

// isTerminal may also be true of another device, such as /dev/null.
func isTerminal(w io.Writer) bool {
	file, ok := w.(*os.File)
	if !ok {
		return false
	}
	info, err := file.Stat()
	return err == nil && info.Mode()&os.ModeCharDevice != 0
}
