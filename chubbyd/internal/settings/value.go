package settings

import (
	"reflect"
	"strings"

	"github.com/spf13/pflag"
)

const listType = "list"

// Value defines a setting whose text is read by parse, so that a bad value is
// reported with its place. With an empty preset its default is the zero T.
func Value[T any](flags *pflag.FlagSet, name, preset, usage string, parse func(string) (T, error)) *T {
	v := &value[T]{parse: parse}
	if preset != "" {
		if err := v.Set(preset); err != nil {
			panic("the default of --" + name + " is bad: " + err.Error())
		}
	}
	flags.Var(v, name, usage)
	return &v.parsed
}

type value[T any] struct {
	parse  func(string) (T, error)
	text   string
	parsed T
}

// Type gives "bool" for a switch, which help then shows without a value.
func (v *value[T]) Type() string   { return reflect.TypeFor[T]().Name() }
func (v *value[T]) String() string { return v.text }

func (v *value[T]) Set(text string) error {
	text = strings.TrimSpace(text)
	parsed, err := v.parse(text)
	if err == nil {
		v.text, v.parsed = text, parsed
	}
	return err
}

// Secret defines a setting whose text is never shown.
func Secret(flags *pflag.FlagSet, name, usage string) *string {
	s := new(secret)
	flags.Var(s, name, usage)
	return (*string)(s)
}

type secret string

func (*secret) Type() string   { return "string" }
func (*secret) String() string { return "" }

func (s *secret) Set(text string) error {
	*s = secret(strings.TrimSpace(text))
	return nil
}

// List defines a setting with any number of items, each read by parse. Users
// separate them with commas, repeat the flag, or write a YAML list.
func List[T any](flags *pflag.FlagSet, name, usage string, parse func(string) (T, error)) *[]T {
	l := &list[T]{parse: parse}
	flags.Var(l, name, usage)
	return &l.parsed
}

type list[T any] struct {
	parse  func(string) (T, error)
	texts  []string
	parsed []T
}

func (l *list[T]) Type() string   { return listType }
func (l *list[T]) String() string { return strings.Join(l.texts, ",") }

func (l *list[T]) Set(text string) error {
	for item := range strings.SplitSeq(text, ",") {
		if item = strings.TrimSpace(item); item == "" {
			continue
		}
		parsed, err := l.parse(item)
		if err != nil {
			return err
		}
		l.texts, l.parsed = append(l.texts, item), append(l.parsed, parsed)
	}
	return nil
}
