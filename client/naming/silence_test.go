package naming

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestSilenceCountsFromTheLastMessage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began, heard := time.Now(), make(chan struct{}, 1)
		time.AfterFunc(4950*time.Millisecond, func() { raise(heard) })
		err := awaitSilence(t.Context(), heard)
		if took := time.Since(began); err == nil || took != 9950*time.Millisecond {
			t.Errorf("%v after %v", err, took)
		}
	})
}
