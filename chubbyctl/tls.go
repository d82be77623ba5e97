package main

import (
	"crypto/tls"
	"os"
	"path/filepath"

	"github.com/spf13/pflag"

	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/certs"
	"github.com/chubby/chubby/internal/tlsfiles"
)

// systemRoots, in place of a CA file, trusts the authorities that this machine does.
const systemRoots = "system"

// tlsFlags say how to reach a cell that has TLS.
type tlsFlags struct {
	folder string
	files  tlsfiles.Files
}

type tlsFlag struct {
	value                 *string
	name, variable, usage string
}

func (f *tlsFlags) table() []tlsFlag {
	return []tlsFlag{
		{&f.folder, "certs", "CHUBBY_CERTS", "use TLS, with the files in a `FOLDER` that 'chubbyctl certs' has made"},
		{&f.files.CA, "ca", "CHUBBY_CA", `use TLS, and trust the CA in this ` + "`FILE`" + `, or "system"`},
		{&f.files.Cert, "cert", "CHUBBY_CERT", "the `FILE` of a client certificate"},
		{&f.files.Key, "key", "CHUBBY_KEY", "the `FILE` of that certificate's key"},
	}
}

func (f *tlsFlags) define(flags *pflag.FlagSet) {
	for _, flag := range f.table() {
		flags.StringVar(flag.value, flag.name, os.Getenv(flag.variable), flag.usage+"; also "+flag.variable)
	}
}

// environment passes the flags on to a command, which may change its directory.
func (f *tlsFlags) environment() []string {
	var env []string
	for _, flag := range f.table() {
		value := *flag.value
		if path, err := filepath.Abs(value); err == nil && value != "" && value != systemRoots {
			value = path
		}
		env = append(env, flag.variable+"="+value)
	}
	return env
}

// load returns nil if no flag asks for TLS.
func (f *tlsFlags) load() (config func() *tls.Config, err error) {
	files := f.files
	if f.folder != "" {
		found, _, err := certs.In(f.folder)
		if err != nil {
			return nil, err
		}
		files = files.Or(found)
	}
	if files.CA == systemRoots {
		return client.LoadTLS("", files.Cert, files.Key)
	}
	if files != (tlsfiles.Files{}) {
		config, err = client.LoadTLS(files.CA, files.Cert, files.Key)
	}
	return config, err
}
