package main

import (
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/chubby/chubby/internal/certs"
)

// addRotationCommands adds the commands that change the certificates of a cell that is running.
func (a *app) addRotationCommands(add func(*cobra.Command, int, func(args []string, life time.Duration) ([]string, error))) {
	replica := &cobra.Command{
		Use: "replica DIR NAME=HOST", Short: "Make the folder of a replica that is to join the cell", Example: "  chubbyctl certs replica certs r4=192.0.2.4",
	}
	aliases := replica.Flags().StringSlice("aliases", nil, "more `HOST,...` by which clients reach it, such as a DNS name that lists the replicas")
	add(replica, 2, func(args []string, life time.Duration) ([]string, error) {
		name, address, err := parseMember(args[1])
		if err != nil {
			return nil, err
		}
		hosts, err := hostsOf(append(*aliases, address))
		if err != nil {
			return nil, err
		}
		return []string{filepath.Join(args[0], name)}, certs.AddReplica(args[0], name, hosts, life)
	})

	rotate := &cobra.Command{
		Use:   "rotate DIR trust|issue|retire",
		Short: "Replace the CAs and every key, in three steps",
		Long: `Replace both CAs and every key. After each step, copy every folder to where it is
used, and restart the replicas one at a time, before the next step.

  trust   makes new CAs, and has every folder trust old and new
  issue   gives every folder new keys, with certificates of the new CAs
  retire  has every folder trust the new CAs alone, and deletes the old`,
		Example: "  chubbyctl certs rotate certs trust",
	}
	yes := yesFlag(rotate)
	add(rotate, 2, func(args []string, life time.Duration) ([]string, error) {
		switch dir := args[0]; strings.ToLower(args[1]) {
		case "trust":
			return certs.Trust(dir)
		case "issue":
			return certs.Issue(dir, life)
		case "retire":
			return certs.Retire(dir, func() error {
				return a.confirm(rotate.Context(), *yes, "The old CAs' keys will be deleted. Once the folders are in place, whoever still has an old certificate is refused.")
			})
		default:
			return nil, usagef("the step is trust, issue or retire, and not %.100q", args[1])
		}
	})
}
