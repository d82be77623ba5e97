package resp

import (
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"

	"github.com/chubby/chubby/kvfront/internal/wire"
)

// parseInteger takes only the spelling that it would write itself.
func parseInteger(text string) (int64, bool) {
	const longest = len("-9223372036854775808")
	n, err := strconv.ParseInt(clip(text, longest), 10, 64)
	return n, err == nil && strconv.FormatInt(n, 10) == text
}

func addIntegers(a, b int64) (sum int64, ok bool) {
	sum = a + b
	return sum, (sum > a) == (b > 0)
}

// count is INCR and INCRBY, or with a sign of -1 DECR and DECRBY.
func count(sign int64) handler {
	return func(c *conn, args []string) wire.Reply {
		by, ok := int64(1), true
		if len(args) > 2 {
			by, ok = parseInteger(args[2])
		}
		if !ok {
			return errNotInteger
		} else if sign < 0 && by == math.MinInt64 {
			return wire.Error("ERR decrement would overflow")
		}
		v, ok := c.getString(args[1])
		if !ok {
			return errWrongType
		}
		n, ok := parseInteger(v.Data)
		if v.Exists() && !ok {
			return errNotInteger
		}
		if n, ok = addIntegers(n, sign*by); !ok {
			return errOverflow
		}
		c.replace(args[1], v, strconv.FormatInt(n, 10))
		return wire.Integer(n)
	}
}

// Redis counts in the 80-bit floats of x86, so that 0.1 and 0.2 make 0.3.
const (
	floatBits     = 64
	floatExponent = 16384
	floatDecimals = 17
	longestFloat  = 5 << 10
)

var floatForm = regexp.MustCompile(`^[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d{1,4})?|inf|Inf)$`)

// parseFloat returns nil for text that is no number.
func parseFloat(text string) *big.Float {
	if len(text) >= longestFloat || !floatForm.MatchString(text) {
		return nil
	}
	f, _, err := big.ParseFloat(text, 10, floatBits, big.ToNearestEven)
	if err != nil || f.MantExp(nil) > floatExponent || f.MantExp(nil) < -floatExponent {
		return nil
	}
	return f
}

// addFloats returns the sum as a bulk string, or an error.
func addFloats(a, b *big.Float) wire.Reply {
	sum := new(big.Float).SetPrec(floatBits)
	if a.IsInf() || b.IsInf() || sum.Add(a, b).MantExp(nil) > floatExponent {
		return wire.Error("ERR increment would produce NaN or Infinity")
	}
	text := strings.TrimSuffix(strings.TrimRight(sum.Text('f', floatDecimals), "0"), ".")
	if text == "-0" {
		text = "0"
	}
	return wire.Bulk(text)
}

func incrByFloat(c *conn, args []string) wire.Reply {
	v, ok := c.getString(args[1])
	if !ok {
		return errWrongType
	}
	old, by := new(big.Float), parseFloat(args[2])
	if v.Exists() {
		old = parseFloat(v.Data)
	}
	if old == nil || by == nil {
		return errNotFloat
	}
	sum := addFloats(old, by)
	if !sum.Failed() {
		c.replace(args[1], v, sum.Text)
	}
	return sum
}
