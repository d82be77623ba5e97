package main

import (
	"fmt"

	"github.com/spf13/pflag"

	"github.com/chubby/chubby/chubbyd/internal/settings"
	"github.com/chubby/chubby/internal/identity"
	"github.com/chubby/chubby/kvfront/memcache"
)

func memcacheConverter() converter {
	return converter{name: "memcache", serves: "the memcached text protocol", port: 7411, define: defineMemcache}
}

func defineMemcache(flags *pflag.FlagSet) func(wiring) (server, error) {
	token := settings.Secret(flags, "memcache-token", "the `TOKEN` of the user that every memcached client acts as; better given as CHUBBY_MEMCACHE_TOKEN")
	return func(w wiring) (server, error) {
		if err := identity.CheckToken(*token); err != nil {
			return nil, fmt.Errorf("--memcache-token: %w", err)
		}
		return memcache.New(memcache.Config{Client: w.client, Listen: w.listen, Token: *token, TLS: w.serverTLS(), Logger: w.logger})
	}
}
