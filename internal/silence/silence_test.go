package silence_test

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/chubby/chubby/internal/silence"
)

func TestItFiresOnceAfterTheWholeSilence(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var fired atomic.Int32
		expect := func(after time.Duration, want int32) {
			t.Helper()
			time.Sleep(after)
			synctest.Wait()
			if got := fired.Load(); got != want {
				t.Fatalf("fired %d times, want %d", got, want)
			}
		}
		timer := silence.After(time.Second, func() { fired.Add(1) })
		expect(999*time.Millisecond, 0)
		timer.Reset(time.Second)
		expect(999*time.Millisecond, 0)
		expect(time.Millisecond, 1)
		expect(time.Hour, 1)
		timer.Reset(time.Second)
		timer.Stop()
		expect(time.Hour, 1)
	})
}
