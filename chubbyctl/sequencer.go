package main

import (
	"context"
	"strings"

	"github.com/spf13/cobra"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

// parseSequencer allows the white space that a sequencer gathers in a file.
func parseSequencer(text string) (api.Sequencer, error) {
	sequencer := api.Sequencer(strings.TrimSpace(text))
	_, err := sequencer.Hold()
	return sequencer, err
}

func (a *app) sequencerCommand() *cobra.Command {
	const example = `  chubbyctl sequencer check "$CHUBBY_SEQUENCER"`
	cmd := &cobra.Command{Use: "sequencer", Short: "Work with sequencers, which describe holds on locks", Example: example}
	cmd.AddCommand(&cobra.Command{
		Use:               "check S",
		Short:             "Say whether the hold that a sequencer describes still lasts",
		Long:              `Print "valid" if the hold that a sequencer describes still lasts. Otherwise print "stale" and exit with 4.`,
		Example:           example,
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) error {
			sequencer, err := parseSequencer(args[0])
			if err != nil {
				return err
			}
			return a.withCell(cmd.Context(), func(ctx context.Context, c *client.Client) error {
				valid, err := c.CheckSequencer(ctx, sequencer)
				if err != nil {
					return err
				}
				if err := a.printValidity(valid); err != nil || valid {
					return err
				}
				return exitStatus(exitConflict)
			})
		},
	})
	return cmd
}

func (a *app) printValidity(valid bool) error {
	switch {
	case a.json:
		return writeJSON(a.stdout, map[string]bool{"valid": valid})
	case valid:
		return a.printLine("valid")
	}
	return a.printLine("stale")
}
