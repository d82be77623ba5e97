package namefront

import (
	"bufio"
	"context"
	"fmt"
	"os"
	"os/exec"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/chubby/chubby/client/naming"
)

// The storm's clients run in a process of their own. In the server's, thousands
// of busy goroutines would keep the cell's heartbeats waiting for seconds.
const (
	jobVariable   = "NAMEFRONT_TEST_JOB"
	jobPatience   = 3 * time.Minute
	addressBefore = "192.0.2.1:80"
	addressAfter  = "192.0.2.2:80"
)

func TestMain(m *testing.M) {
	job := os.Getenv(jobVariable)
	if job == "" {
		os.Exit(m.Run())
	}
	if err := runJob(job); err != nil {
		fmt.Println(err)
		os.Exit(1)
	}
}

// startJob starts runJob, and returns a function that waits for its next line.
func startJob(t *testing.T, server string, clients, size int) (await func(line string)) {
	self, err := os.Executable()
	check(t, err)
	job := exec.CommandContext(t.Context(), self)
	job.Env = append(os.Environ(), fmt.Sprintf("%s=%s %d %d", jobVariable, server, clients, size), "GORACE=halt_on_error=1")
	job.Stderr = t.Output()
	stdout, err := job.StdoutPipe()
	check(t, err)
	check(t, job.Start())
	t.Cleanup(func() { _ = job.Wait() })
	lines := bufio.NewScanner(stdout)
	return func(line string) {
		t.Helper()
		if lines.Scan(); lines.Text() != line {
			t.Fatalf("the job says %q; want %q", lines.Text(), line)
		}
	}
}

// runJob has new clients, each on its own connection, look up every name, one
// at a time. It then waits until all have seen the first name change.
func runJob(job string) error {
	var server string
	var n, size int
	if _, err := fmt.Sscan(job, &server, &n, &size); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), jobPatience)
	defer cancel()
	names, clients := instances("job.prod", size), make([]*naming.Client, n)
	var all errgroup.Group
	for i := range clients {
		all.Go(func() (err error) {
			clients[i], err = naming.NewClient(naming.Config{Addresses: []string{server}})
			for j := 0; j < size && err == nil; j++ {
				err = resolves(ctx, clients[i], names[(i+j)%size], addressBefore)
			}
			return err
		})
	}
	if err := all.Wait(); err != nil {
		return err
	}
	fmt.Println("resolved")

	for _, c := range clients {
		all.Go(func() (err error) {
			for ctx.Err() == nil {
				if err = resolves(ctx, c, names[0], addressAfter); err == nil {
					return nil
				}
				time.Sleep(50 * time.Millisecond)
			}
			return fmt.Errorf("%w: %w", ctx.Err(), err)
		})
	}
	if err := all.Wait(); err != nil {
		return err
	}
	fmt.Println("changed")
	return nil
}

func resolves(ctx context.Context, c *naming.Client, name, address string) error {
	result, err := c.Lookup(ctx, name)
	if err == nil && (len(result.Records) != 1 || result.Records[0].Name != name || result.Records[0].Address() != address) {
		return fmt.Errorf("%s is %+v; want %s", name, result, address)
	}
	return err
}
