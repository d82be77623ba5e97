package main

import (
	"maps"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/certs"
	"github.com/chubby/chubby/internal/hostport"
)

const (
	day = 24 * time.Hour
	// maxCertificateDays is within the life of the CAs.
	maxCertificateDays = 3650
)

func (a *app) certsCommand() *cobra.Command {
	const example = "  chubbyctl certs new certs --members r1=192.0.2.1,r2=192.0.2.2,r3=192.0.2.3"
	cmd := &cobra.Command{Use: "certs", Short: "Make and renew the certificates of a cell, without contacting it", Example: example}
	days := cmd.PersistentFlags().Int("days", int(certs.DefaultLife/day), "for how many `DAYS` a certificate is valid")
	add := func(sub *cobra.Command, args int, work func(args []string, life time.Duration) (made []string, err error)) {
		sub.Args = cobra.ExactArgs(args)
		sub.RunE = func(_ *cobra.Command, args []string) error {
			if *days < 1 || *days > maxCertificateDays {
				return usagef("--days must be from 1 to %d", maxCertificateDays)
			}
			made, err := work(args, time.Duration(*days)*day)
			if err != nil {
				return err
			}
			return a.printPaths(made)
		}
		cmd.AddCommand(sub)
	}

	create := &cobra.Command{
		Use:   "new DIR --members NAME=HOST,...",
		Short: "Make everything that a new cell needs",
		Long: `Make everything that a new cell needs: a CA for clients, another for replicas, and
a folder for each replica, for the converters and for admin. Give each its folder
with --certs. Keep DIR/authority, which holds the CAs' keys, off the servers.`,
		Example: example,
	}
	members := create.Flags().StringSlice("members", nil, "the replicas, as chubbyd takes them: `NAME=HOST,...`")
	aliases := create.Flags().StringSlice("aliases", nil, "more `HOST,...` by which clients reach any replica, such as a DNS name that lists them")
	converters := create.Flags().StringSlice("converters", nil, "the `HOST,...` of converters that are not on a replica's")
	ifMissing := create.Flags().Bool("if-missing", false, "do nothing, and succeed, if DIR already has every folder")
	add(create, 1, func(args []string, life time.Duration) ([]string, error) {
		return newCertificates(args[0], *members, *aliases, *converters, life, *ifMissing)
	})
	add(&cobra.Command{
		Use: "user DIR NAME", Short: "Make a folder with a client certificate for a principal", Example: "  chubbyctl certs user certs alice",
	}, 2, func(args []string, life time.Duration) ([]string, error) {
		return []string{filepath.Join(args[0], args[1])}, certs.AddUser(args[0], args[1], life)
	})
	add(&cobra.Command{
		Use: "renew DIR", Short: "Renew every certificate in DIR; servers use a replaced file without a restart", Example: "  chubbyctl certs renew certs",
	}, 1, func(args []string, life time.Duration) ([]string, error) { return certs.Renew(args[0], life) })
	a.addRotationCommands(add)
	return cmd
}

func newCertificates(dir string, members, aliases, converters []string, life time.Duration, ifMissing bool) (folders []string, err error) {
	cell := certs.Cell{Replicas: map[string]string{}, Life: life}
	if len(members) == 0 {
		return nil, usagef("--members is missing; for a cell on this machine, give r1=127.0.0.1")
	}
	for _, member := range members {
		name, address, ok := strings.Cut(member, "=")
		if name = strings.TrimSpace(name); !ok || cell.Replicas[name] != "" {
			return nil, usagef("member %.100q is not NAME=HOST with a name of its own", member)
		}
		hosts, err := hostsOf([]string{address})
		if err != nil {
			return nil, err
		}
		cell.Replicas[name] = hosts[0]
	}
	if cell.Aliases, err = hostsOf(aliases); err != nil {
		return nil, err
	}
	if cell.Converters, err = hostsOf(converters); err != nil {
		return nil, err
	}
	for _, name := range append(slices.Sorted(maps.Keys(cell.Replicas)), api.Converter, api.Admin) {
		folders = append(folders, filepath.Join(dir, name))
	}
	if ifMissing && !slices.ContainsFunc(folders, lacksCertificate) {
		return nil, nil
	}
	return folders, certs.New(dir, cell)
}

func lacksCertificate(folder string) bool {
	files, _, err := certs.In(folder)
	return err != nil || files.Cert == "" || files.Key == ""
}

// hostsOf drops the ports, which a certificate does not name.
func hostsOf(addresses []string) ([]string, error) {
	var hosts []string
	for _, address := range addresses {
		complete, err := hostport.Complete(strings.TrimSpace(address), api.DefaultPort)
		if err != nil {
			return nil, err
		}
		host, _, _ := net.SplitHostPort(complete)
		hosts = append(hosts, strings.TrimSuffix(host, "."))
	}
	return hosts, nil
}

func (a *app) printPaths(paths []string) error {
	if a.json {
		return writeJSON(a.stdout, append([]string{}, paths...))
	}
	for _, path := range paths {
		if err := a.printLine("%s", path); err != nil {
			return err
		}
	}
	return nil
}
