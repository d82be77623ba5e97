// Package partitions tests cells of several partitions, on real processes.
package partitions

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/e2e/internal/rig"
	"github.com/chubby/chubby/internal/partition"
	"github.com/chubby/chubby/internal/testenv"
)

func TestMain(m *testing.M) { rig.Main(m) }

// start returns a running cell of so many partitions, of one replica each.
func start(t *testing.T, partitions int) *rig.Cell {
	t.Helper()
	cell := rig.NewPartitioned(t, partitions, 1, rig.Options{})
	cell.Start()
	return cell
}

// directoryIn returns a path in parent whose children would be in the given one of three partitions.
func directoryIn(parent string, index int) string {
	for i := 0; ; i++ {
		if path := fmt.Sprint(parent, "/d", i); (partition.Place{Count: 3}).OfChildren(path) == index {
			return path
		}
	}
}

func patient(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
	t.Cleanup(cancel)
	return ctx
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func errOf[T any](_ T, err error) error { return err }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func refused(t *testing.T, err error, kind api.Kind, cause string) {
	t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), cause) {
		t.Fatalf("got the error %v of kind %q; want kind %q, mentioning %q", err, api.KindOf(err), kind, cause)
	}
}

func contains(t *testing.T, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			t.Errorf("%q is not in:\n%s", phrase, text)
		}
	}
}

func reads(t *testing.T, c *client.Client, path, want string) {
	t.Helper()
	if file, err := c.ReadFile(patient(t), path); err != nil || file.Contents != want {
		t.Fatalf("%s has %q (%v), want %q", path, file.Contents, err, want)
	}
}
