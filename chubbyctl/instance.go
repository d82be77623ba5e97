package main

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/chubby/chubby/client/naming"
)

// instanceFlags describe the instance that elect or register publishes.
type instanceFlags struct {
	address          string
	priority, weight uint16
	meta             []string
}

func (f *instanceFlags) addTo(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.address, "addr", "", "the `HOST:PORT` to publish (required)")
	flags.Uint16Var(&f.priority, "priority", 0, "the instance's SRV priority")
	flags.Uint16Var(&f.weight, "weight", 0, "the instance's SRV weight")
	flags.StringArrayVar(&f.meta, "meta", nil, "a `KEY=VALUE` to publish with it; may be repeated")
}

// file returns the path and contents of the instance's file.
func (f *instanceFlags) file(name string, whileLocked bool) (path string, contents []byte, err error) {
	if path, err = naming.Path(name); err != nil {
		return "", nil, err
	}
	if f.address == "" {
		return "", nil, usagef("--addr HOST:PORT is required")
	}
	instance, err := naming.ParseAddress(f.address)
	if err != nil {
		return "", nil, usagef("--addr: %w", err)
	}
	instance.Priority, instance.Weight, instance.WhileLocked = f.priority, f.weight, whileLocked
	instance.Meta = map[string]string{}
	for _, pair := range f.meta {
		key, value, ok := strings.Cut(pair, "=")
		if !ok || strings.ToValidUTF8(pair, "") != pair {
			return "", nil, usagef("--meta %.100q is not KEY=VALUE in UTF-8", pair)
		}
		instance.Meta[key] = value
	}
	// What readers would skip is refused here, where somebody is looking.
	contents = instance.Marshal()
	_, err = naming.Parse(string(contents))
	return path, contents, err
}
