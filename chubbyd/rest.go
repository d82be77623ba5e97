package main

import (
	"errors"

	"github.com/spf13/pflag"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/chubbyd/internal/settings"
	"github.com/chubby/chubby/dnsfront"
	"github.com/chubby/chubby/restfront"
)

func restConverter() converter {
	return converter{name: "rest", serves: "REST", port: 7480, define: defineREST}
}

func defineREST(flags *pflag.FlagSet) func(wiring) (server, error) {
	hosts := settings.List(flags, "rest-hosts", "the host `NAME,...` by which REST is reached, beside localhost and IP addresses", parseHostName)
	if flags.Lookup("domain") == nil { // In dev it is the DNS bridge's.
		settings.Value(flags, "domain", dnsfront.DefaultDomain, "the DNS `ZONE` of the service names, which the console shows", parseDomainName)
	}
	return func(w wiring) (server, error) {
		return restfront.New(restfront.Config{
			Client: w.client, Listen: w.listen, TLS: w.serverTLS("http/1.1"), Logger: w.logger, Hosts: *hosts, Domain: flags.Lookup("domain").Value.String(),
		})
	}
}

func parseHostName(text string) (string, error) {
	if api.CheckCellName(text) != nil {
		return "", errors.New("expected a host name alone, such as chubby.example.org, with no scheme, port or wildcard")
	}
	return text, nil
}
