package report

import (
	"fmt"
	"html"
	"math"
	"slices"
	"strings"
)

// The chart's measures, in pixels. Its axis is logarithmic, from 1/4 to 32.
const (
	labelWidth, doubling, margin = 470, 56, 70
	lineHeight, top              = 20, 62
	leastPower, mostPower        = -2, 5
)

func position(lead float64) float64 {
	return labelWidth + doubling*(min(max(math.Log2(lead), leastPower), mostPower)-leastPower)
}

// lead turns a ratio into how many times better we are.
func (r Row) lead(ratio float64) float64 {
	if r.Bound == AtMost {
		return 1 / ratio
	}
	return ratio
}

// Chart returns an SVG with a bar for each row that has a peer and a target.
func Chart(rows []Row) string {
	rows = slices.DeleteFunc(slices.Clone(rows), func(r Row) bool { return r.Peer == nil || r.Bound == "" })
	var svg strings.Builder
	draw := func(format string, args ...any) { fmt.Fprintf(&svg, format+"\n", args...) }
	width, bottom := labelWidth+doubling*(mostPower-leastPower)+margin, top+lineHeight*len(rows)
	draw(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" width="%[1]d" font-family="sans-serif" font-size="12" fill="#222">`, width, bottom+10)
	draw(`<rect width="100%%" height="100%%" fill="#fff"/>`)
	draw(`<text x="10" y="20" font-size="15" font-weight="bold">How many times better Chubby does than what it is measured beside</text>`)
	draw(`<text x="10" y="38">A black mark is the target. An orange bar misses it.</text>`)
	for power := leastPower; power <= mostPower; power++ {
		lead := math.Exp2(float64(power))
		draw(`<path d="M%.0f %dV%d" stroke="#ddd"/>`, position(lead), top-2, bottom)
		draw(`<text x="%.0f" y="%d" text-anchor="middle">%s</text>`, position(lead), top-7, plain(lead))
	}
	for i, r := range rows {
		y, colour := top+lineHeight*i, "#2b7bba"
		if r.Missed() {
			colour = "#e07b1a"
		}
		lead := r.lead(r.judged())
		level, end, target := position(1), position(lead), position(r.lead(r.Target))
		draw(`<text x="%d" y="%d" text-anchor="end">%s</text>`, labelWidth-8, y+14, html.EscapeString(r.Work+" · "+r.Peer.Name))
		draw(`<rect x="%.1f" y="%d" width="%.1f" height="14" fill="%s"/>`, min(level, end), y+3, math.Abs(end-level), colour)
		draw(`<path d="M%.1f %dv18" stroke="#000" stroke-width="2"/>`, target, y+1)
		draw(`<text x="%.1f" y="%d">%s</text>`, max(level, end, target)+6, y+14, number(lead))
	}
	draw(`</svg>`)
	return svg.String()
}
