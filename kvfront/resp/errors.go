package resp

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/kvfront/internal/keyspace"
	"github.com/chubby/chubby/kvfront/internal/wire"
)

// Clients act on the text of these, so it is Redis's.
var (
	errSyntax     = wire.Error("ERR syntax error")
	errWrongType  = wire.Error("WRONGTYPE Operation against a key holding the wrong kind of value")
	errNotInteger = wire.Error("ERR value is not an integer or out of range")
	errNotFloat   = wire.Error("ERR value is not a valid float")
	errOverflow   = wire.Error("ERR increment or decrement would overflow")
	errWrongPass  = wire.Error("WRONGPASS invalid username-password pair or user is disabled.")
)

// errorCodes has the first word of the reply for each kind of error, where that is not ERR.
// Clients send a command again after TRYAGAIN, so it is only for one that changed nothing.
var errorCodes = map[api.Kind]string{
	api.ErrWrongType:       "WRONGTYPE",
	api.ErrPermission:      "NOPERM",
	api.ErrUnauthenticated: "NOAUTH",
	api.ErrNoSpace:         "OOM",
	api.ErrUnavailable:     "TRYAGAIN",
	api.ErrOverloaded:      "TRYAGAIN",
	api.ErrSessionExpired:  "TRYAGAIN",
	api.ErrCanceled:        "TRYAGAIN",
	api.ErrClosed:          "TRYAGAIN",
	api.ErrOutcomeUnknown:  "UNKNOWN",
}

// failure returns the reply for an error of the cell's, or of a limit.
func (c *conn) failure(err error) wire.Reply {
	kind := api.KindOf(err)
	c.server.failures.WithLabelValues(string(kind)).Inc()
	code := cmp.Or(errorCodes[kind], "ERR")
	switch {
	case errors.Is(err, keyspace.ErrSpansDirectories):
		code = "CROSSSLOT"
	case (kind == api.ErrPermission || kind == api.ErrUnauthenticated) && c.credentials() == client.Credentials{}:
		code = "NOAUTH Authentication required."
	}
	return wire.Error(code + " " + err.Error())
}

// quoted is how much of a client's text an error repeats.
const quoted = 128

func clip(text string, size int) string { return text[:min(len(text), size)] }

func unknownCommand(args []string) wire.Reply {
	var shown strings.Builder
	for _, arg := range args[1:] {
		if shown.Len() < quoted {
			fmt.Fprintf(&shown, "'%s' ", clip(arg, quoted-shown.Len()))
		}
	}
	return wire.Errorf("ERR unknown command '%s', with args beginning with: %s", clip(args[0], quoted), shown.String())
}

func unknownSubcommand(args []string) wire.Reply {
	return wire.Errorf("ERR unknown subcommand '%s'. Try %s HELP.", clip(args[1], quoted), strings.ToUpper(args[0]))
}

func wrongArity(name string) wire.Reply {
	return wire.Errorf("ERR wrong number of arguments for '%s' command", strings.ToLower(name))
}
