package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/chubby/chubby/client"
)

// cellCommand completes cmd as a one-shot command with n arguments, none of them a file.
func (a *app) cellCommand(cmd *cobra.Command, n int, work func(ctx context.Context, c *client.Client, args []string) error) *cobra.Command {
	cmd.Args, cmd.ValidArgsFunction = cobra.ExactArgs(n), cobra.NoFileCompletions
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return a.withCell(cmd.Context(), func(ctx context.Context, c *client.Client) error { return work(ctx, c, args) })
	}
	return cmd
}

func (a *app) userCommand() *cobra.Command {
	const example = `  export CHUBBY_TOKEN="$(chubbyctl user add alice)"`
	cmd := &cobra.Command{Use: "user", Short: "Give principals tokens, and take them away", Example: example}
	cmd.AddCommand(
		a.cellCommand(&cobra.Command{
			Use:   "add NAME",
			Short: "Make a user and print its token",
			Long: `Make a user and print its token, alone. The cell keeps only its hash, so it
cannot be shown again. The user has the rights of the ACLs that list its name.`,
			Example: example,
		}, 1, a.addUser),
		a.cellCommand(&cobra.Command{
			Use:   "rm NAME",
			Short: "Make a user's token invalid",
			Long: `Make a user's token invalid, at once and in every converter. Its locks are
freed when their leases run out. ACL files that list the name are left as they are.`,
			Example: "  chubbyctl user rm alice",
		}, 1, func(ctx context.Context, c *client.Client, args []string) error {
			return c.Admin().RemoveUser(ctx, args[0])
		}),
		a.cellCommand(&cobra.Command{Use: "ls", Short: "List the users that have a token", Example: "  chubbyctl user ls"}, 0, a.listUsers),
	)
	return cmd
}

func (a *app) addUser(ctx context.Context, c *client.Client, args []string) error {
	token, err := c.Admin().AddUser(ctx, args[0])
	switch {
	case err != nil:
		return err
	case a.json:
		return writeJSON(a.stdout, map[string]string{"name": args[0], "token": token})
	}
	return a.printLine("%s", token)
}

func (a *app) listUsers(ctx context.Context, c *client.Client, _ []string) error {
	names, err := c.Admin().Users(ctx)
	if err != nil {
		return err
	}
	if a.json {
		return writeJSON(a.stdout, append([]string{}, names...))
	}
	var rows [][]string
	for _, name := range names {
		rows = append(rows, []string{name})
	}
	return a.printTable(rows)
}

func (a *app) whoamiCommand() *cobra.Command {
	return a.cellCommand(&cobra.Command{
		Use:     "whoami",
		Short:   "Print the principal that the cell takes you for",
		Example: "  chubbyctl --certs certs/admin whoami",
	}, 0, func(ctx context.Context, c *client.Client, _ []string) error {
		principal, err := c.Principal(ctx)
		switch {
		case err != nil:
			return err
		case a.json:
			return writeJSON(a.stdout, map[string]string{"principal": principal})
		}
		return a.printLine("%s", principal)
	})
}
