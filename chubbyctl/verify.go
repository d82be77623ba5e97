package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
)

var verdicts = map[chubbyv1.Checksum_Verdict]string{
	chubbyv1.Checksum_VERDICT_UNSPECIFIED: "unchecked",
	chubbyv1.Checksum_VERDICT_AGREES:      "agrees",
	chubbyv1.Checksum_VERDICT_DIVERGED:    "diverged",
	chubbyv1.Checksum_VERDICT_UNDECIDED:   "undecided",
}

func (a *app) verifyCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "verify",
		Short: "Compare the replicas' checksums",
		Long: `Have every replica hash all that it stores, at one point in the log, while the cell
goes on serving. One that differs from the majority cannot be master from then on.
The exit status is 1 if any differ, and otherwise 6 if one gave no checksum.`,
		Example: "  chubbyctl verify",
		Args:    cobra.NoArgs,
		RunE:    func(cmd *cobra.Command, _ []string) error { return a.withCell(cmd.Context(), a.verify) },
	}
}

// verify checks one partition after another. Of several, it names a replica PARTITION/NAME.
func (a *app) verify(ctx context.Context, c *client.Client) error {
	count, err := a.countPartitions(ctx, c)
	if err != nil {
		return err
	}
	var all []*chubbyv1.Checksum
	var differing, unavailable error
	for index := range count {
		var response *chubbyv1.VerifyResponse
		_, err := repair(ctx, c, index, func(master chubbyv1.RepairClient) (err error) {
			response, err = master.Verify(ctx, &chubbyv1.VerifyRequest{})
			return err
		})
		if err != nil && (count == 1 || !errors.Is(err, api.ErrUnavailable)) {
			return err
		}
		for _, checksum := range response.GetChecksums() {
			if all = append(all, checksum); count > 1 {
				checksum.Member = fmt.Sprint(index, "/", checksum.GetMember())
			}
		}
		if err = cmp.Or(err, findings(response.GetChecksums())); errors.Is(err, api.ErrUnavailable) {
			unavailable = cmp.Or(unavailable, err)
		} else {
			differing = cmp.Or(differing, err)
		}
	}
	return cmp.Or(a.printChecksums(all), differing, unavailable)
}

func (a *app) printChecksums(checksums []*chubbyv1.Checksum) error {
	type replica struct {
		Name     string `json:"name"`
		Verdict  string `json:"verdict"`
		Checksum string `json:"checksum,omitempty"`
	}
	var replicas []replica
	rows := [][]string{{"NAME", "VERDICT", "CHECKSUM"}}
	for _, c := range checksums {
		r := replica{Name: c.GetMember(), Verdict: verdicts[c.GetVerdict()]}
		if c.GetVerdict() != chubbyv1.Checksum_VERDICT_UNSPECIFIED {
			r.Checksum = fmt.Sprintf("%016x", c.GetChecksum())
		}
		replicas, rows = append(replicas, r), append(rows, []string{r.Name, r.Verdict, r.Checksum})
	}
	if a.json {
		return writeJSON(a.stdout, replicas)
	}
	return a.printTable(rows)
}

// findings returns nil only if every replica agrees.
func findings(checksums []*chubbyv1.Checksum) error {
	names, undecided := map[chubbyv1.Checksum_Verdict][]string{}, map[uint64]bool{}
	for _, c := range checksums {
		if names[c.GetVerdict()] = append(names[c.GetVerdict()], c.GetMember()); c.GetVerdict() == chubbyv1.Checksum_VERDICT_UNDECIDED {
			undecided[c.GetChecksum()] = true
		}
	}
	switch diverged, unchecked := names[chubbyv1.Checksum_VERDICT_DIVERGED], names[chubbyv1.Checksum_VERDICT_UNSPECIFIED]; {
	case len(diverged) > 0:
		return fmt.Errorf("the data of %s differs from the majority's; see 'chubbyctl member replace'", strings.Join(diverged, " and "))
	case len(undecided) > 1:
		return errors.New("the replicas' data differs, and no checksum has a majority; start any replica that is down, and verify again")
	case len(unchecked) > 0:
		return api.Errorf(api.ErrUnavailable, "no checksum came from %s; see 'chubbyctl member list'", strings.Join(unchecked, " and "))
	}
	return nil
}
