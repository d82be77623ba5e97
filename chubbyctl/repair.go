package main

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/link"
	"github.com/chubby/chubby/internal/partition"
)

// repair sends a call of the Repair service until a partition's master answers it.
func repair(ctx context.Context, c *client.Client, index int, send func(chubbyv1.RepairClient) error) (inDoubt bool, err error) {
	return c.Retry(ctx, index, func(m *link.Master) error { return send(m.Repair()) })
}

// change is repair for a call whose outcome may be left unknown.
func (r roll) change(ctx context.Context, c *client.Client, send func(chubbyv1.RepairClient) error) error {
	inDoubt, err := repair(ctx, c, r.place.Index, send)
	if inDoubt {
		return api.Errorf(api.ErrOutcomeUnknown, "outcome unknown: the change may or may not take effect; see 'chubbyctl member list': %s", err.Error())
	}
	return err
}

// countPartitions waits for any server of the cell.
func (a *app) countPartitions(ctx context.Context, c *client.Client) (int, error) {
	links, err := c.Links().Await(ctx, a.wait)
	return len(links), err
}

// roll is the members of a cell or of one partition, as its master has just found them.
type roll struct {
	cell    string
	place   partition.Place
	members []*chubbyv1.Member
}

func callRoll(ctx context.Context, c *client.Client, place partition.Place) (r roll, err error) {
	_, err = repair(ctx, c, place.Index, func(master chubbyv1.RepairClient) error {
		response, err := master.ListMembers(ctx, &chubbyv1.ListMembersRequest{})
		r = roll{response.GetCell(), place, response.GetMembers()}
		return err
	})
	return r, err
}

func (r roll) named(name string) (*chubbyv1.Member, error) {
	var names []string
	for _, m := range r.members {
		if names = append(names, m.GetName()); m.GetName() == name {
			return m, nil
		}
	}
	return nil, api.Errorf(api.ErrNotFound, "the cell has no member %.100q; it has %s", name, strings.Join(names, ", "))
}

// without returns the roll as it would be after a removal.
func (r roll) without(gone *chubbyv1.Member) roll {
	return roll{r.cell, r.place, slices.DeleteFunc(slices.Clone(r.members), func(m *chubbyv1.Member) bool { return m == gone })}
}

// margin says what the voters can stand.
func (r roll) margin() string {
	voters, up := 0, 0
	for _, m := range r.members {
		if m.GetLearner() {
			continue
		}
		if voters++; m.GetCurrent() {
			up++
		}
	}
	return fmt.Sprintf("%d of %d voters up, and a quorum of %d", up, voters, voters/2+1)
}

func roleOf(m *chubbyv1.Member) string {
	switch {
	case m.GetMaster():
		return "master"
	case m.GetLearner():
		return "learner"
	default:
		return "follower"
	}
}

func stateOf(m *chubbyv1.Member) string {
	switch {
	case m.GetDiverged():
		return "diverged"
	case m.GetCurrent():
		return "up"
	case m.GetAddress() == "":
		return "unstarted"
	case m.GetReachable():
		return "behind"
	default:
		return "down"
	}
}

// unsettled returns why the cell is not yet at full strength, or "".
func (r roll) unsettled() string {
	for _, m := range r.members {
		switch {
		case m.GetReplacedBy() != "" && r.hasVoter(m.GetReplacedBy()):
			return m.GetName() + " is yet to be removed"
		case m.GetReplacedBy() != "":
		case stateOf(m) != "up":
			return m.GetName() + " is " + stateOf(m)
		case m.GetLearner():
			return m.GetName() + " has no vote yet"
		}
	}
	return ""
}

func (r roll) hasVoter(name string) bool {
	m, err := r.named(name)
	return err == nil && !m.GetLearner()
}
