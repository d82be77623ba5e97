// Package glob matches the patterns of KEYS, SCAN and PSUBSCRIBE. They work on
// bytes, give a slash no meaning and are never malformed, unlike those of package path.
package glob

// MaxPattern is the longest pattern that callers accept. A match takes at most its length times the text's.
const MaxPattern = 1024

// Match reports whether all of text fits a pattern with *, ?, [a-z], [^a-z] and \.
func Match(pattern, text string) bool {
	// Only the latest star ever has to take more.
	afterStar, starTo := -1, 0
	p := 0
	for t := 0; t < len(text); {
		if p < len(pattern) && pattern[p] == '*' {
			p++
			afterStar, starTo = p, t
		} else if size, ok := matchByte(pattern[p:], text[t]); ok {
			p, t = p+size, t+1
		} else if afterStar >= 0 {
			starTo++
			p, t = afterStar, starTo
		} else {
			return false
		}
	}
	for p < len(pattern) && pattern[p] == '*' {
		p++
	}
	return p == len(pattern)
}

// matchByte matches the first element of a pattern, and returns its size.
func matchByte(pattern string, c byte) (size int, ok bool) {
	switch {
	case pattern == "":
		return 0, false
	case pattern[0] == '[':
		return matchClass(pattern, c)
	case pattern[0] == '\\' && len(pattern) > 1:
		return 2, pattern[1] == c
	default:
		return 1, pattern[0] == '?' || pattern[0] == c
	}
}

func matchClass(pattern string, c byte) (size int, ok bool) {
	i, negated := 1, len(pattern) > 1 && pattern[1] == '^'
	if negated {
		i++
	}
	for ; i < len(pattern) && pattern[i] != ']'; i++ {
		low, high := pattern[i], pattern[i]
		if low == '\\' && i+1 < len(pattern) {
			i++
			low, high = pattern[i], pattern[i]
		} else if i+2 < len(pattern) && pattern[i+1] == '-' {
			i += 2
			low, high = min(low, pattern[i]), max(low, pattern[i])
		}
		ok = ok || low <= c && c <= high
	}
	return min(i+1, len(pattern)), ok != negated
}
