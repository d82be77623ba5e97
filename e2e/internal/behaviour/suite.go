// Package behaviour is what every server of the Chubby protocol must do, as one
// suite of tests. It knows only addresses, so the same cases run against a
// cell or anything that stands in front of one.
//
// Each case has a directory and clients of its own. The only faults that it
// causes are on its own clients' connections.
package behaviour

import (
	"path"
	"reflect"
	"runtime"
	"strings"
	"sync"
	"testing"
)

// Target is what the suite runs against.
type Target struct {
	// Addresses are dialled as client.Config.Addresses are. They must include each
	// master's, without TLS, and a caller with no credentials must be an admin.
	Addresses []string
	// Partitions is how many the cell has, or 0 for one.
	Partitions int
}

// atOnce is how many cases run together. Many only wait for a lease to run out,
// so this is above go test's own limit, which is the number of processors.
const atOnce = 8

type testCase func(*env)

// The groups that wait longest come first.
var groups = []struct {
	name  string
	cases []testCase
}{
	{"Sessions", sessionCases},
	{"Caches", cacheCases},
	{"Files", fileCases},
	{"Directories", directoryCases},
	{"Handles", handleCases},
	{"Locks", lockCases},
	{"Sequencers", sequencerCases},
	{"Events", eventCases},
	{"Follow", followCases},
	{"Commit", commitCases},
	{"Expiry", expiryCases},
	{"BadInput", badInputCases},
	{"Protocol", protocolCases},
}

// Run runs every case as a subtest, and returns when all have ended.
func Run(t *testing.T, target Target) {
	var running sync.WaitGroup
	turns := make(chan struct{}, atOnce)
	for _, group := range groups {
		for _, run := range group.cases {
			turns <- struct{}{}
			running.Go(func() {
				defer func() { <-turns }()
				t.Run(group.name+"."+run.name(), func(t *testing.T) { run(newEnv(t, target)) })
			})
		}
	}
	running.Wait()
}

func (c testCase) name() string {
	return strings.TrimPrefix(path.Ext(runtime.FuncForPC(reflect.ValueOf(c).Pointer()).Name()), ".")
}
