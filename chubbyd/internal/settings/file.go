package settings

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"

	"github.com/chubby/chubby/internal/textfile"
)

// FileFlag is the flag that names the file. It cannot be set in the file.
const FileFlag = "config"

const maxFileSize = 1 << 20

// FromFile sets the flags that are not set yet from the YAML file at path.
// spare is a second set with the same definitions. It takes the values that are
// overridden, so that a fault in the file shows now and not when the override goes.
func FromFile(flags, spare *pflag.FlagSet, path string) error {
	file, err := os.Open(path) //nolint:gosec // The operator chooses the file.
	if err != nil {
		return fmt.Errorf("reading the configuration: %w", err)
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxFileSize+1))
	if err != nil {
		return fmt.Errorf("reading the configuration: %w", err)
	}
	if len(data) > maxFileSize {
		return fmt.Errorf("%s is larger than the limit of 1 MiB", path)
	}
	if err := fromYAML(flags, spare, data); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

func fromYAML(flags, spare *pflag.FlagSet, data []byte) error {
	pairs, err := parse(data)
	if err != nil {
		return err
	}
	seen := map[string]int{}
	for i := 0; i < len(pairs); i += 2 {
		key, value := pairs[i], pairs[i+1]
		flag := flags.Lookup(key.Value)
		if key.Kind != yaml.ScalarNode || !isSetting(flag) || flag.Name == FileFlag {
			return fmt.Errorf("line %d: unknown key %.100q%s", key.Line, key.Value, hint(flags, key.Value))
		}
		if first, again := seen[flag.Name]; again {
			return fmt.Errorf("line %d: %s was already given on line %d", key.Line, flag.Name, first)
		}
		seen[flag.Name] = key.Line
		if flag.Changed {
			flag = spare.Lookup(flag.Name)
		}
		if err := set(flag, value); err != nil {
			return err
		}
		flag.Changed = true
	}
	return nil
}

// parse returns the file's keys and values, alternating.
func parse(data []byte) ([]*yaml.Node, error) {
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	var pairs []*yaml.Node
	for decoder := yaml.NewDecoder(strings.NewReader(text)); ; {
		var document yaml.Node
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			return pairs, nil
		} else if err != nil {
			return nil, fmt.Errorf("not valid YAML: %s%s", strings.TrimPrefix(err.Error(), "yaml: "), pasteHint(text))
		}
		switch root := document.Content[0]; {
		case isNull(root):
		case pairs != nil:
			return nil, fmt.Errorf("line %d: a second YAML document; keep all settings in one", document.Line)
		case root.Kind != yaml.MappingNode:
			return nil, fmt.Errorf("line %d: expected settings of the form \"key: value\"", root.Line)
		default:
			pairs = root.Content
		}
	}
}

// pasteHint names what copying from a web page leaves behind, which the parser
// reports without a line, or on the wrong one.
func pasteHint(text string) string {
	for i, line := range strings.Split(text, "\n") {
		switch line, _, _ = strings.Cut(line, "#"); {
		case strings.HasPrefix(line, "```"):
			return fmt.Sprintf("; remove the Markdown fence on line %d", i+1)
		case strings.Contains(line, "\u00A0"):
			return fmt.Sprintf("; line %d has a no-break space (U+00A0), which YAML does not take for a space", i+1)
		}
	}
	return ""
}

func isNull(node *yaml.Node) bool { return node.ShortTag() == "!!null" }

func hint(flags *pflag.FlagSet, key string) string {
	spelled := strings.ToLower(strings.ReplaceAll(strings.TrimLeft(key, "-"), "_", "-"))
	if flag := flags.Lookup(spelled); isSetting(flag) && spelled != FileFlag {
		return "; write " + spelled
	}
	return "; the keys are the flags that --help lists for this role"
}

// set gives each item of a YAML list as a flag of its own would be given.
func set(flag *pflag.Flag, value *yaml.Node) error {
	items := []*yaml.Node{value}
	if value.Kind == yaml.SequenceNode {
		if _, slice := flag.Value.(pflag.SliceValue); !slice && flag.Value.Type() != listType {
			return fmt.Errorf("line %d: %s takes one value, not a list", value.Line, flag.Name)
		}
		items = value.Content
	}
	for _, item := range items {
		line := item.Line
		if item.Kind == yaml.AliasNode {
			item = item.Alias
		}
		switch {
		case isNull(item):
			return fmt.Errorf("line %d: %s has no value", line, flag.Name)
		case item.Kind != yaml.ScalarNode:
			return fmt.Errorf("line %d: write %s as on the command line, not as a nested structure; quote a value that starts with a bracket", line, flag.Name)
		}
		if err := flag.Value.Set(strings.TrimSpace(item.Value)); err != nil {
			return fmt.Errorf("line %d: %s %.100q: %w", line, flag.Name, item.Value, err)
		}
	}
	return nil
}
