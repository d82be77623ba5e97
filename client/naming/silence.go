package naming

import (
	"context"
	"fmt"
	"runtime"
	"time"
)

const (
	// silence is how long a server, which sends a heartbeat each second, may say nothing.
	silence = 5 * time.Second
	// What is left of it after overdue is counted in steps of silenceStep.
	overdue     = 2 * time.Second
	silenceStep = 100 * time.Millisecond
)

// awaitSilence returns when nothing has been heard for too long, or ctx ends.
//
// A process that is paused or short of CPU, as when a large job starts, hears
// nothing either. Reconnecting would only empty its cache and add to the load.
// So time counts in short steps, each of which waits its turn behind whatever
// else is ready to run, and one long delay is one step.
func awaitSilence(ctx context.Context, heard <-chan struct{}) error {
	timer := time.NewTimer(overdue)
	defer timer.Stop()
	for counted := overdue; ; {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-heard:
			counted = overdue
			timer.Reset(overdue)
		case <-timer.C:
			if counted >= silence {
				return fmt.Errorf("silent for %v", silence)
			}
			runtime.Gosched()
			counted += silenceStep
			timer.Reset(silenceStep)
		}
	}
}
