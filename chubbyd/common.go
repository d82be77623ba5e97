package main

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/chubby/chubby/chubbyd/internal/settings"
)

// common holds the settings of every role.
type common struct {
	host       *netip.Addr
	healthPort *uint16
	healthTLS  *bool
	pprof      *bool
	certs      *string
	tls        fileFlags
	insecure   *bool
	logLevel   *slog.Level
	logJSON    *bool
	file       *string
}

func defineCommon(flags *pflag.FlagSet) common {
	c := common{
		host:       settings.Value(flags, "host", "127.0.0.1", "the `IP` address on which every port is opened", parseHost),
		healthPort: portFlag(flags, "health-port", 7490, "/healthz, /readyz and /metrics"),
		healthTLS:  settings.Value(flags, "health-tls", "false", "serve the health port with TLS too", parseBool),
		pprof:      settings.Value(flags, "pprof", "false", "serve Go's profiles on the health port, under /debug/pprof/", parseBool),
		certs:      settings.Value(flags, "certs", "", "use TLS, with the files in a `FOLDER` that 'chubbyctl certs' has made", parsePath),
		tls:        defineFiles(flags, "tls", "the certificate of this process's ports", "that signs client certificates"),
		insecure:   settings.Value(flags, "insecure", "false", "serve outside loopback without TLS, so that whoever reaches a port may do anything", parseBool),
		logLevel:   settings.Value(flags, "log-level", "info", "the least `LEVEL` to log: debug, info, warn or error", parseLogLevel),
		logJSON:    settings.Value(flags, "log-format", "text", "the `FORMAT` of the log on standard error: text or json", parseLogFormat),
		file:       settings.Value(flags, settings.FileFlag, "", "a YAML `FILE` whose keys are the names of these flags", parsePath),
	}
	flags.Lookup("insecure").NoOptDefVal = "true"
	flags.Lookup("health-tls").NoOptDefVal = "true"
	flags.Lookup("pprof").NoOptDefVal = "true"
	return c
}

func (c common) newLogger(out io.Writer, level slog.Level) *slog.Logger {
	options := &slog.HandlerOptions{Level: level}
	if *c.logJSON {
		return slog.New(slog.NewJSONHandler(out, options))
	}
	return slog.New(slog.NewTextHandler(out, options))
}

// portFlag defines the flag of one port. Its name must end in "port".
func portFlag(flags *pflag.FlagSet, name string, preset int, serves string) *uint16 {
	return settings.Value(flags, name, strconv.Itoa(preset), "the `PORT` for "+serves, parsePort)
}

var bindFailure = regexp.MustCompile(`:(\d+): (bind: |the address is already in use)`)

// withPortHint names the flag that moves a port which could not be opened.
func withPortHint(flags *pflag.FlagSet, err error) error {
	if match := bindFailure.FindStringSubmatch(err.Error()); match != nil {
		flags.VisitAll(func(flag *pflag.Flag) {
			if strings.HasSuffix(flag.Name, "port") && flag.Value.String() == match[1] {
				err = fmt.Errorf("%w (set by --host and --%s)", err, flag.Name)
			}
		})
	}
	return err
}

func parsePort(text string) (uint16, error) {
	port, err := strconv.ParseUint(text, 10, 16)
	if err != nil || port == 0 {
		return 0, errors.New("a port is a number from 1 to 65535")
	}
	return uint16(port), nil
}

func parseHost(text string) (netip.Addr, error) {
	host, err := netip.ParseAddr(strings.TrimSuffix(strings.TrimPrefix(text, "["), "]"))
	if err != nil {
		return host, errors.New("expected an IP address without a port, such as 127.0.0.1, ::1 or 0.0.0.0")
	}
	return host.Unmap(), nil
}

func parseBool(text string) (bool, error) {
	on, err := strconv.ParseBool(text)
	if err != nil {
		return false, errors.New("expected true or false")
	}
	return on, nil
}

func parseLogLevel(text string) (slog.Level, error) {
	var level slog.Level
	if level.UnmarshalText([]byte(text)) != nil {
		return level, errors.New("expected debug, info, warn or error")
	}
	return level, nil
}

func parseLogFormat(text string) (isJSON bool, err error) {
	if text = strings.ToLower(text); text != "text" && text != "json" {
		return false, errors.New("expected text or json")
	}
	return text == "json", nil
}
