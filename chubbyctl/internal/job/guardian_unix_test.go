//go:build unix

package job

import (
	"syscall"
	"testing"
)

func TestLateGuardianHeedsWhatWasSentMeanwhile(t *testing.T) {
	renewal := order{Term: never, Kill: never}
	for name, c := range map[string]struct {
		sent   []order
		starts bool
		want   report
	}{
		"renewed":     {[]order{{Term: 1, Kill: 1}, {Signal: syscall.SIGWINCH}, renewal}, true, report{}},
		"lost":        {[]order{{End: true}, renewal}, false, report{CutShort: true}},
		"interrupted": {[]order{{Signal: syscall.SIGINT}, renewal}, false, report{Status: 130}},
		"owner died":  {nil, false, report{CutShort: true}},
	} {
		orders := make(chan order, len(c.sent))
		for _, o := range c.sent {
			orders <- o
		}
		close(orders)
		if got, starts := awaitRoom(&launch{}, orders); got != c.want || starts != c.starts {
			t.Errorf("%s: got %+v, %v", name, got, starts)
		}
	}
}
