// Package e2e tests Chubby as its users meet it: real processes, driven by real clients.
package e2e

import (
	"testing"

	"github.com/chubby/chubby/e2e/internal/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }
