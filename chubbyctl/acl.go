package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

func (a *app) aclCommand() *cobra.Command {
	const example = `  printf 'alice\nbob\n' | chubbyctl put /ls/local/acl/payments
  chubbyctl acl set /ls/local/payments --read payments --write payments`
	var names client.ACL
	var recursive bool
	set := a.pathCommand(&cobra.Command{
		Use:   "set PATH [--read A] [--write A] [--change A]",
		Short: "Set the names of a node's ACLs",
		Long: `Set the names of a node's ACLs. Each is a file in /ls/local/acl with one
principal a line, or "everyone". A name with no file allows nobody.

A new node takes its parent's names. Nodes that exist keep theirs, unless -r is given.`,
		Example: example,
		Args: func(cmd *cobra.Command, args []string) error {
			for _, flag := range []string{"read", "write", "change"} {
				if f := cmd.Flags().Lookup(flag); f.Changed && f.Value.String() == "" {
					return usagef("--%s is empty", flag)
				}
			}
			if names == (client.ACL{}) {
				return usagef("give --read, --write or --change")
			}
			return cobra.ExactArgs(1)(cmd, args)
		},
	}, func(ctx context.Context, c *client.Client, path string) error {
		if err := setACL(ctx, c, path, names, recursive); err != nil {
			return err
		}
		a.warnOfMissingACLs(ctx, c, names)
		return nil
	})
	set.Flags().StringVar(&names.Read, "read", "", "the `ACL` of those who may read")
	set.Flags().StringVar(&names.Write, "write", "", "the `ACL` of those who may write, lock, delete and create children")
	set.Flags().StringVar(&names.Change, "change", "", "the `ACL` of those who may set these names")
	set.Flags().BoolVarP(&recursive, "recursive", "r", false, "set them on everything below PATH too")
	cmd := &cobra.Command{Use: "acl", Short: "Say who may read, write and lock a node; stat shows it", Example: example}
	cmd.AddCommand(set)
	return cmd
}

// setACL does a directory after its children, which the caller might no longer be able to list.
func setACL(ctx context.Context, c *client.Client, path string, names client.ACL, below bool) error {
	if below {
		for entry, err := range children(ctx, c, path, "") {
			if errors.Is(err, api.ErrWrongType) {
				break
			}
			if err == nil {
				err = unlessGone(setACL(ctx, c, path+"/"+entry.Name, names, entry.Stat.Directory))
			}
			if err != nil {
				return err
			}
		}
	}
	h, err := c.Open(ctx, path, client.OpenOptions{ChangeACL: true})
	if err != nil {
		return err
	}
	defer h.Close(ctx)
	_, err = h.SetACL(ctx, names)
	return err
}

// warnOfMissingACLs catches a misspelled name.
func (a *app) warnOfMissingACLs(ctx context.Context, c *client.Client, names client.ACL) {
	warned := map[string]bool{"": true, api.Everyone: true}
	for _, name := range []string{names.Read, names.Write, names.Change} {
		if warned[name] {
			continue
		}
		if _, err := c.Stat(ctx, api.ACLDir+"/"+name); errors.Is(err, api.ErrNotFound) {
			a.notef("the ACL %q allows nobody until %s/%s exists", name, api.ACLDir, name)
		}
		warned[name] = true
	}
}
