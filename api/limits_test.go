package api_test

import (
	"errors"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
)

func TestLimitsIncludeTheirEnds(t *testing.T) {
	if err := errors.Join(
		api.CheckContents(nil), api.CheckContents(make([]byte, 256<<10)),
		api.CheckLease(0), api.CheckLease(2*time.Second), api.CheckLease(time.Minute),
		api.CheckLockDelay(0), api.CheckLockDelay(time.Minute),
	); err != nil {
		t.Fatal(err)
	}
	refused(t, api.CheckContents(make([]byte, 256<<10+1)), api.ErrTooLarge, "262145 bytes")
	for _, lease := range []time.Duration{-time.Second, 2*time.Second - 1, time.Minute + 1} {
		refused(t, api.CheckLease(lease), api.ErrInvalid, lease.String())
	}
	for _, delay := range []time.Duration{-1, time.Minute + 1} {
		refused(t, api.CheckLockDelay(delay), api.ErrInvalid, delay.String())
	}
}
