package main

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/pflag"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbyd/internal/settings"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/mirror"
)

func mirrorRole() role {
	return role{
		name:    "mirror",
		summary: "Keep a read-only copy of another cell's subtree in a cell",
		example: "chubbyd mirror --from global.example.org --from-path /ls/global/master --cell 192.0.2.1 --to-path /ls/local/master",
		define:  defineMirror,
	}
}

// mirrorServer is known by its health port, since it has no other.
type mirrorServer struct {
	*mirror.Mirror
	address string
}

func (s mirrorServer) Addr() string { return s.address }

func defineMirror(flags *pflag.FlagSet) plan {
	from := settings.List(flags, "from", "the source cell's replicas, or a DNS name that lists them, as `ADDR,...`", parseCellAddress)
	fromPath := settings.Value(flags, "from-path", "", "the `PATH` of the subtree or file to copy", parseNodePath)
	fromFiles := defineFiles(flags, "from", "the certificate that names this mirror to the source", `that signs the source's certificates, or "system"`)
	fromToken := settings.Secret(flags, "from-token", "a `TOKEN` that names this mirror to the source; better given as CHUBBY_FROM_TOKEN")
	cell := settings.List(flags, "cell", "the replicas of the cell that gets the copy, as `ADDR,...` (default 127.0.0.1)", parseCellAddress)
	toPath := settings.Value(flags, "to-path", "", "the `PATH` of the copy", parseNodePath)
	files := defineFiles(flags, "cell", "the certificate that names this mirror to the cell", `that signs the replicas' certificates, or "system"`)
	token := settings.Secret(flags, "token", "a `TOKEN` that names this mirror to the cell; better given as CHUBBY_TOKEN")
	adopt := settings.Value(flags, "adopt", "false", "replace and delete ordinary nodes that are where the copy belongs", parseBool)
	flags.Lookup("adopt").NoOptDefVal = "true"
	return func(p *process) error {
		if len(*from) == 0 || *fromPath == "" || *toPath == "" {
			return errors.New("a mirror needs --from, --from-path and --to-path")
		}
		sourceTLS, err := p.cellTLS(fromFiles.files().Or(p.security.folder))
		if err != nil {
			return fmt.Errorf("the source: %w", err)
		}
		if certificate, ok := p.certificates["client"]; ok { // The target's takes that name.
			p.certificates["source"] = certificate
			delete(p.certificates, "client")
		}
		targetTLS, err := p.cellTLS(files.files().Or(p.security.folder))
		config := mirror.Config{From: *fromPath, To: *toPath, Adopt: *adopt, Logger: p.logger.With("service", "mirror")}
		if err := cmp.Or(err, identity.CheckToken(*token), identity.CheckToken(*fromToken), config.Check()); err != nil {
			return err
		}
		source := client.Config{Addresses: *from, TLS: sourceTLS, Token: *fromToken, CacheBytes: client.NoCache}
		target := client.Config{Addresses: *cell, TLS: targetTLS, Token: *token, CacheBytes: client.NoCache, Lease: converterLease}
		p.services = append(p.services, &service{name: "mirror", open: func() (server, func(), error) {
			return p.openMirror(config, source, target)
		}})
		return nil
	}
}

func (p *process) openMirror(config mirror.Config, source, target client.Config) (s server, release func(), err error) {
	if config.Source, err = client.New(source); err != nil {
		return nil, nil, err
	}
	if config.Target, err = client.New(target); err != nil {
		config.Source.Close()
		return nil, nil, err
	}
	release = func() {
		config.Target.Close()
		config.Source.Close()
	}
	m, err := mirror.New(config)
	if err != nil {
		release()
		return nil, nil, err
	}
	return p.announced("mirror", config.Target, mirrorServer{m, p.address(*p.healthPort)}), release, nil
}

// parseNodePath allows one final slash, as chubbyctl does.
func parseNodePath(text string) (string, error) {
	path := cmp.Or(strings.TrimSuffix(text, "/"), text)
	_, _, err := api.SplitPath(path)
	return path, err
}
