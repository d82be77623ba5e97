package fleet

import (
	"bytes"
	"context"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

const (
	root = api.Root + "/data"
	// loaders is how many calls set things up at a time.
	loaders = 256
)

// Data is what a cell holds and its clients use, after the table in §4.1 of the paper.
type Data struct {
	Files, Directories int
	// CacheEntries pairs of a session and a name are cached. Absent of those names are of no file.
	CacheEntries, Absent int
	// Each of Locks sessions holds one, and has its share of Open files open. Ephemeral of the locks' files are.
	Locks, Open, Ephemeral int
}

// Paper returns a multiple of the paper's figures.
func Paper(times float64) Data {
	scale := func(n float64) int { return max(1, int(n*times)) }
	return Data{
		Files: scale(22_000), Directories: scale(8000), CacheEntries: scale(230_000), Absent: scale(32_000),
		Locks: scale(1000), Open: scale(12_000), Ephemeral: scale(660),
	}
}

func (d Data) directory(i int) string { return fmt.Sprint(root, "/directory", i%d.Directories) }

// Path returns that of file i. From d.Files on, there is no such file.
func (d Data) Path(i int) string { return fmt.Sprint(d.directory(i), "/file", i) }

var filler = bytes.Repeat([]byte("data"), 8<<10)

// Contents returns those of file i: 90% have up to 1 KiB, 10% up to 10 KiB, and 0.2% more.
func Contents(i int) []byte {
	const scatter = 7919
	switch {
	case i%500 == 0:
		return filler
	case i%10 == 0:
		return filler[:1<<10+i*scatter%(9<<10)]
	default:
		return filler[:i*scatter%(1<<10)]
	}
}

// Load stores the files.
func (d Data) Load(ctx context.Context, c *client.Client) error {
	const perCommit = 500
	for first := 0; first < d.Directories; first += perCommit {
		t := client.Transaction{Parents: true}
		for i := first; i < min(first+perCommit, d.Directories); i++ {
			t.Do = append(t.Do, client.Operation{Action: client.MakeDirectory, Path: d.directory(i)})
		}
		if _, err := c.Commit(ctx, t); err != nil {
			return err
		}
	}
	return each(ctx, d.Directories, func(ctx context.Context, directory int) error {
		var t client.Transaction
		for i := directory; i < d.Files; i += d.Directories {
			t.Do = append(t.Do, client.Operation{Path: d.Path(i), Contents: Contents(i)})
		}
		_, err := c.Commit(ctx, t)
		return err
	})
}

// each calls do for the numbers below n, until one fails.
func each(ctx context.Context, n int, do func(ctx context.Context, i int) error) error {
	group, ctx := errgroup.WithContext(ctx)
	for first := range min(n, loaders) {
		group.Go(func() (err error) {
			for i := first; i < n && err == nil; i += loaders {
				err = do(ctx, i)
			}
			return err
		})
	}
	return group.Wait()
}
