package settings

import (
	"io"
	"strings"

	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"
)

// Print writes every setting that has a value, as a file that [FromFile] reads back.
func Print(out io.Writer, flags *pflag.FlagSet) error {
	document := &yaml.Node{Kind: yaml.MappingNode}
	flags.VisitAll(func(flag *pflag.Flag) {
		text := flag.Value.String()
		if slice, ok := flag.Value.(pflag.SliceValue); ok {
			text = strings.Join(slice.GetSlice(), ",")
		}
		if !isSetting(flag) || flag.Name == FileFlag || text == "" {
			return
		}
		value := &yaml.Node{Kind: yaml.ScalarNode, Value: text}
		if isNull(value) {
			value.Style = yaml.DoubleQuotedStyle
		}
		document.Content = append(document.Content, &yaml.Node{Kind: yaml.ScalarNode, Value: flag.Name}, value)
	})
	data, err := yaml.Marshal(document)
	if err == nil {
		_, err = out.Write(data)
	}
	return err
}
