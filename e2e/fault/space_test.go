package fault

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/testenv"
)

// tenant is a client with something to lose when its cell is full.
type tenant struct {
	*cell
	client    *client.Client
	sequencer api.Sequencer
	// files have been written to fill the cell.
	files []string
}

var largest = strings.Repeat("x", api.MaxFileSize)

func (c *cell) tenant() *tenant {
	connection := c.uncached("tenant")
	handle := open(c.t, connection, "/ls/local/mine", client.OpenOptions{Ephemeral: true, Contents: []byte("kept")})
	write(c.t, connection, "/ls/local/free", "")
	return &tenant{cell: c, client: connection, sequencer: acquire(c.t, handle, client.LockOptions{})}
}

// fill writes until it is refused.
func (n *tenant) fill() {
	for {
		path := fmt.Sprint("/ls/local/filler", len(n.files))
		_, err := n.client.WriteFile(patient(n.t), path, []byte(largest))
		if errors.Is(err, api.ErrNoSpace) {
			return
		}
		check(n.t, err)
		n.files = append(n.files, path)
	}
}

// requireFullButAlive requires writes to be refused for the given cause, and all else to work.
func (n *tenant) requireFullButAlive(cause string) {
	t := n.t
	t.Helper()
	check(t, n.refusal(cause))
	n.requireAlive()
}

// refusal returns an error unless a write is refused for the given cause, and the status agrees.
func (n *tenant) refusal(cause string) error {
	const path = "/ls/local/refused"
	_, err := n.client.WriteFile(patient(n.t), path, []byte(largest))
	if err == nil {
		return errors.Join(errors.New("a write has succeeded"), n.client.Remove(patient(n.t), path))
	}
	if requireKind(n.t, err, api.ErrNoSpace); !strings.Contains(err.Error(), cause) {
		n.t.Errorf("%q does not say %q", err, cause)
	}
	requireKind(n.t, errorOf(n.client.Stat(patient(n.t), path)), api.ErrNotFound)
	status, err := n.client.Status(patient(n.t))
	if check(n.t, err); cause == "disk" && !strings.Contains(status.GetNoSpace(), cause) {
		return fmt.Errorf("the status is %v", status)
	}
	return nil
}

func (n *tenant) requireAlive() {
	t := n.t
	t.Helper()
	newcomer := n.cell.client("newcomer", client.Config{})
	defer newcomer.Close()
	requireContents(t, newcomer, "/ls/local/mine", "kept")
	requireValid(t, newcomer, n.sequencer, true)
	handle := open(t, newcomer, "/ls/local/free", client.OpenOptions{})
	acquire(t, handle, client.LockOptions{})
	check(t, handle.Release(patient(t)))
}

func (n *tenant) deleteFiles() {
	for _, path := range n.files {
		check(n.t, n.client.Remove(patient(n.t), path))
	}
	n.files = nil
}

func (n *tenant) requireRecovery() {
	n.t.Helper()
	testenv.Eventually(n.t, func() error { return errorOf(n.client.WriteFile(patient(n.t), "/ls/local/refused", []byte(largest))) })
	requireContents(n.t, n.client, "/ls/local/refused", largest)
	requireValid(n.t, n.client, n.sequencer, true)
}

func TestFullQuotaRefusesWritesAndRecovers(t *testing.T) {
	t.Parallel()
	c := startCell(t, "--quota-bytes", "2MiB")
	n := c.tenant()
	n.fill()
	if len(n.files) != 7 {
		t.Errorf("%d files of 256 KiB fitted into 2 MiB, beside the cell's own", len(n.files))
	}
	n.requireFullButAlive("quota")
	c.failOver(killMaster)
	n.requireFullButAlive("quota")
	n.deleteFiles()
	n.requireRecovery()
}
