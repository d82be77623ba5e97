package report

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// TableHead starts a Markdown table of [Row.Line].
const TableHead = "| Work | Unit | Chubby | Beside | Ratio | Target |\n| --- | --- | --- | --- | --- | --- |\n"

// Table returns the rows in Markdown.
func Table(rows []Row) string {
	var table strings.Builder
	table.WriteString(TableHead)
	for _, r := range rows {
		table.WriteString(r.Line())
	}
	return table.String()
}

// InPage returns a Markdown page with the rows in place of its table of results.
func InPage(page string, rows []Row) (string, error) {
	before, after, found := strings.Cut(page, TableHead)
	if !found {
		return "", errors.New("it has no table of results")
	}
	for strings.HasPrefix(after, "|") {
		_, after, _ = strings.Cut(after, "\n")
	}
	return before + Table(rows) + after, nil
}

// Line returns the row as one line of a Markdown table.
func (r Row) Line() string {
	var peer, ratio, target string
	if r.Peer != nil {
		peer, ratio = r.Peer.Name+": "+r.Peer.cell(), number(r.judged())
	}
	if r.Bound != "" {
		target = string(r.Bound) + " " + plain(r.Target)
	}
	if r.Missed() {
		target += ", **missed**"
	}
	return "| " + strings.Join([]string{r.Work, r.Unit, r.Ours.cell(), peer, ratio, target}, " | ") + " |\n"
}

func (s Series) cell() string {
	text := number(s.Values.Median())
	if least, most := number(slices.Min(s.Values)), number(slices.Max(s.Values)); least != most {
		text += fmt.Sprintf(" (%s to %s)", least, most)
	}
	if len(s.Tails) > 0 {
		text += "; p99 " + number(s.Tails.Median()) + " ms"
	}
	if len(s.Costs) > 0 {
		text += "; CPU " + number(s.Costs.Median()) + " µs"
	}
	return text
}

// number keeps three significant digits.
func number(value float64) string {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(value, 'e', 2, 64), 64)
	return plain(rounded)
}

// plain writes a number with no exponent, and with commas between thousands.
func plain(value float64) string {
	text := strconv.FormatFloat(value, 'f', -1, 64)
	if value == math.Trunc(value) {
		for i := len(text) - 3; i > 0 && value > 0; i -= 3 {
			text = text[:i] + "," + text[i:]
		}
	}
	return text
}

// Count writes a whole number as the table does.
func Count(n int) string { return plain(float64(n)) }
