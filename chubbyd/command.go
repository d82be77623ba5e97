package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/chubby/chubby/chubbyd/internal/settings"
	"github.com/chubby/chubby/internal/version"
)

// role is one way to run chubbyd.
type role struct {
	name, summary, example string
	// define adds the role's settings to flags. Once they have their values,
	// plan checks them together and adds the role's services to the process.
	define func(flags *pflag.FlagSet) plan
}

// plan opens nothing, so that no fault in the settings is found half-way through starting.
type plan func(*process) error

func roles() []role {
	all := []role{devRole(), replicaRole(), proxyRole(), mirrorRole()}
	for _, c := range converters() {
		all = append(all, c.role())
	}
	return all
}

// newCommand returns the command line, which hands a fully planned process to run.
func newCommand(environ []string, run func(*process, context.Context) error) *cobra.Command {
	root := &cobra.Command{
		Use:   "chubbyd",
		Short: "The Chubby server",
		Long: `chubbyd is the server of Chubby, a lock and name service. To try it: chubbyd dev

Every flag can also be set in the environment (--dns-port is CHUBBY_DNS_PORT) or
in the YAML file that --config names (dns-port: 53). A flag beats the
environment, which beats the file.`,
		Version:           version.String(),
		SilenceErrors:     true,
		SilenceUsage:      true,
		CompletionOptions: cobra.CompletionOptions{HiddenDefaultCmd: true},
	}
	root.SetFlagErrorFunc(func(command *cobra.Command, err error) error {
		return fmt.Errorf("%w; see %s --help", err, command.CommandPath())
	})
	for _, r := range roles() {
		root.AddCommand(r.command(environ, run))
	}
	root.AddCommand(restoreCommand(environ), salvageCommand())
	return root
}

func (r role) command(environ []string, run func(*process, context.Context) error) *cobra.Command {
	command := &cobra.Command{Use: r.name, Short: r.summary, Example: "  " + r.example, Args: cobra.NoArgs}
	flags := command.Flags()
	flags.SortFlags = false
	planRole, shared := r.define(flags), defineCommon(flags)
	check := flags.Bool(settings.CheckFlag, false, "check the settings, print them as YAML and exit")
	command.RunE = func(*cobra.Command, []string) error {
		if err := settings.FromEnvironment(flags, environ); err != nil {
			return err
		}
		if *shared.file != "" {
			if err := settings.FromFile(flags, r.flags(), *shared.file); err != nil {
				return err
			}
		}
		p := newProcess(r.name, shared, command.OutOrStdout(), command.ErrOrStderr())
		if err := p.loadTLS(); err != nil {
			return err
		}
		if err := planRole(p); err != nil {
			return err
		}
		warnOfUnused(p, environ)
		if *check {
			return settings.Print(p.stdout, flags)
		}
		if err := run(p, command.Context()); err != nil {
			fault := failure{error: withPortHint(flags, err), logged: *p.logJSON}
			if fault.logged {
				p.logger.Error("failed", "error", fault.Error())
			}
			return fault
		}
		return nil
	}
	return command
}

// flags returns a fresh set of all the role's settings.
func (r role) flags() *pflag.FlagSet {
	flags := pflag.NewFlagSet(r.name, pflag.ContinueOnError)
	r.define(flags)
	defineCommon(flags)
	return flags
}

// warnOfUnused does not refuse, because the environment is not ours alone:
// Kubernetes, for one, sets CHUBBY_SERVICE_HOST beside a service named chubby.
func warnOfUnused(p *process, environ []string) {
	var sets []*pflag.FlagSet
	for _, r := range roles() {
		sets = append(sets, r.flags())
	}
	for _, name := range settings.Unused(environ, sets...) {
		p.logger.Warn("ignoring an environment variable that is not a setting of any role", "name", name)
	}
}
