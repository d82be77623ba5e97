package main

import (
	"github.com/spf13/pflag"

	"github.com/chubby/chubby/kvfront/resp"
)

func respConverter() converter {
	return converter{name: "resp", serves: "the Redis protocol", port: 7479, define: defineRESP}
}

func defineRESP(*pflag.FlagSet) func(wiring) (server, error) {
	return func(w wiring) (server, error) {
		return resp.New(resp.Config{Client: w.client, Listen: w.listen, TLS: w.serverTLS(), Logger: w.logger})
	}
}
