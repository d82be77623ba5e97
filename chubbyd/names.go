package main

import (
	"github.com/spf13/pflag"

	"github.com/chubby/chubby/namefront"
)

func namesConverter() converter {
	return converter{name: "names", serves: "name lookup", port: 7403, define: defineNames}
}

func defineNames(*pflag.FlagSet) func(wiring) (server, error) {
	return func(w wiring) (server, error) {
		return namefront.New(namefront.Config{Client: w.client, Listen: w.listen, TLS: w.serverTLS("h2"), Logger: w.logger})
	}
}
