package main

import (
	"cmp"
	"runtime/debug"
	"slices"

	"github.com/spf13/pflag"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbyd/internal/settings"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/proxy"
)

// softMemoryPercent of the limit is where the garbage collector starts to work harder.
const softMemoryPercent = 90

func proxyRole() role {
	return role{
		name:    "proxy",
		summary: "Serve the Chubby protocol from a consistent cache, for a cell",
		example: "chubbyd proxy --cell 192.0.2.1,192.0.2.2,192.0.2.3",
		define:  defineProxy,
	}
}

func defineProxy(flags *pflag.FlagSet) plan {
	cell := settings.List(flags, "cell", "the cell's replicas, or parent proxies to spread paths over, as `ADDR,...` (default 127.0.0.1)", parseCellAddress)
	standbys := settings.List(flags, "standby", "proxies that take over the share of a parent that has failed, as `ADDR,...`", parseCellAddress)
	files := defineFiles(flags, "cell", "the certificate that names this proxy to the cell", `that signs the replicas' certificates, or "system"`)
	token := settings.Secret(flags, "token", "a `TOKEN` that names this proxy to the cell; better given as CHUBBY_TOKEN")
	port := portFlag(flags, "port", api.DefaultPort, "the Chubby protocol")
	cacheBytes := settings.Value(flags, "cache-bytes", "256MiB", "the `SIZE` of the cache", parseSize)
	memoryBytes := settings.Value(flags, "memory-bytes", "2GiB", "the `SIZE` of memory past which the proxy enters emergency mode", parseSize)
	return func(p *process) error {
		secure, err := p.cellTLS(files.files().Or(p.security.folder))
		config := proxy.Config{
			Listen: p.address(*port), TLS: p.serverTLS("h2"), Cell: *cell, Standbys: *standbys, CellTLS: secure, Token: *token,
			CacheBytes: *cacheBytes, MemoryBytes: *memoryBytes, Logger: p.logger.With("service", "proxy"),
		}
		exposure := p.checkExposure(config.TLS != nil && secure != nil, "the Chubby protocol", "--tls-cert and --cell-ca")
		if err := cmp.Or(err, identity.CheckToken(*token), exposure, config.Check()); err != nil {
			return err
		}
		p.services = append(p.services, &service{name: "proxy", open: func() (server, func(), error) {
			debug.SetMemoryLimit(min(debug.SetMemoryLimit(-1), *memoryBytes/100*softMemoryPercent))
			// The announcer's client starts no session.
			announcer, err := client.New(client.Config{Addresses: slices.Concat(*cell, *standbys), TLS: secure, Token: *token})
			if err != nil {
				return nil, nil, err
			}
			s, err := proxy.New(config)
			if err != nil {
				announcer.Close()
				return nil, nil, err
			}
			return p.announced("proxy", announcer, s), announcer.Close, nil
		}})
		return nil
	}
}
