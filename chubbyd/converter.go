package main

import (
	"cmp"
	"fmt"
	"log/slog"
	"time"

	"github.com/spf13/pflag"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbyd/internal/settings"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/hostport"
	"github.com/chubby/chubby/internal/identity"
)

// converterLease is short because writers wait that long for a converter that died while caching.
const converterLease = 4 * time.Second

// converter describes one converter, which is both a role and a part of dev.
type converter struct {
	// name is the role. The port's flag is --<name>-port.
	name string
	// serves names the protocol, in help and messages.
	serves string
	port   int
	// public says that the port may be outside loopback without TLS or --insecure.
	public bool
	// together lists pairs of settings of which users must give both or neither.
	together [][2]string
	// define adds the converter's own settings to flags, and returns the
	// function that opens it once they have their values.
	define func(flags *pflag.FlagSet) func(wiring) (server, error)
}

// wiring is what every converter is given.
type wiring struct {
	client  *client.Client
	listen  string
	logger  *slog.Logger
	process *process
}

func converters() []converter {
	return []converter{dnsConverter(), namesConverter(), restConverter(), respConverter(), memcacheConverter()}
}

func (c converter) role() role {
	return role{
		name:    c.name,
		summary: "Serve " + c.serves + " for a cell",
		example: "chubbyd " + c.name + " --cell 192.0.2.1,192.0.2.2,192.0.2.3",
		define: func(flags *pflag.FlagSet) plan {
			cell := settings.List(flags, "cell", "the cell's replicas, or a DNS name that lists them, as `ADDR,...` (default 127.0.0.1)", parseCellAddress)
			files := defineFiles(flags, "cell", "the certificate that names this converter to the cell", `that signs the replicas' certificates, or "system"`)
			token := settings.Secret(flags, "token", "a `TOKEN` that names this converter to the cell; better given as CHUBBY_TOKEN")
			add := c.defineService(flags)
			return func(p *process) error {
				secure, err := p.cellTLS(files.files().Or(p.security.folder))
				if err := cmp.Or(err, identity.CheckToken(*token)); err != nil {
					return err
				}
				return add(p, client.Config{Addresses: *cell, TLS: secure, Token: *token})
			}
		},
	}
}

func parseCellAddress(text string) (string, error) { return hostport.Complete(text, api.DefaultPort) }

// defineService defines all the converter's settings but how it reaches its cell.
func (c converter) defineService(flags *pflag.FlagSet) (add func(p *process, cell client.Config) error) {
	port := portFlag(flags, c.name+"-port", c.port, c.serves)
	open := c.define(flags)
	return func(p *process, cell client.Config) error {
		// A cell without TLS takes a caller with no credentials for admin, however that reached the converter.
		if err := p.checkExposure(c.public || p.security.source != nil && cell.TLS != nil, c.serves, "--tls-cert and --cell-ca"); err != nil {
			return err
		}
		for _, pair := range c.together {
			if given := func(i int) bool { return flags.Lookup(pair[i]).Value.String() != "" }; given(0) != given(1) {
				return fmt.Errorf("give both --%s and --%s, or neither", pair[0], pair[1])
			}
		}
		p.services = append(p.services, &service{name: c.name, open: func() (server, func(), error) {
			logger := p.logger.With("service", c.name)
			cell.Lease = converterLease
			cell.OnSession = func(event client.SessionEvent) {
				logger.Info("session", "event", event.Kind, "partition", event.Partition)
			}
			connection, err := client.New(cell)
			if err != nil {
				return nil, nil, err
			}
			s, err := open(wiring{client: connection, listen: p.address(*port), logger: logger, process: p})
			if err != nil {
				connection.Close()
				return nil, nil, err
			}
			return p.announced(c.name, connection, s), connection.Close, nil
		}})
		return nil
	}
}
