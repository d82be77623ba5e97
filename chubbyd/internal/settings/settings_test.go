package settings

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/spf13/pflag"
	"pgregory.net/rapid"
)

// sample has one setting of each kind.
type sample struct {
	flags *pflag.FlagSet
	name  *string
	port  *int
	peers *[]string
}

func newSample() sample {
	flags := pflag.NewFlagSet("sample", pflag.ContinueOnError)
	text := func(text string) (string, error) { return text, nil }
	Value(flags, FileFlag, "", "", text)
	flags.Bool(CheckFlag, false, "")
	return sample{flags, Value(flags, "name", "", "", text), Value(flags, "dns-port", "7", "", strconv.Atoi), List(flags, "peers", "", text)}
}

func (s sample) String() string { return fmt.Sprintf("%q %d %q", *s.name, *s.port, *s.peers) }

func (s sample) read(data string) error { return fromYAML(s.flags, newSample().flags, []byte(data)) }

func inUTF16(text string, order binary.AppendByteOrder) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune("\uFEFF" + text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

const cleanFile = "name: Zürich\ndns-port: 53\npeers: [a, b]\n"

var sameFiles = map[string]string{
	"clean":            cleanFile,
	"byte-order mark":  "\uFEFF" + cleanFile,
	"UTF-16LE":         inUTF16(cleanFile, binary.LittleEndian),
	"UTF-16BE":         inUTF16(cleanFile, binary.BigEndian),
	"CRLF":             strings.ReplaceAll(cleanFile, "\n", "\r\n"),
	"CR":               strings.ReplaceAll(cleanFile, "\n", "\r"),
	"trailing blanks":  strings.ReplaceAll(cleanFile, "\n", " \t\n"),
	"no final newline": strings.TrimSpace(cleanFile),
	"document marks":   "---\n" + cleanFile + "---\n",
	"JSON":             `{"name": "Z\u00fcrich", "dns-port": 53, "peers": ["a", "b"]}`,
	"quotes, commas":   "name: ' Zürich '\ndns-port: \"53\" # DNS\npeers: a, b,\n",
	"block list":       "name: Zürich\ndns-port: 53\npeers:\n- a\n- b\n",
}

func TestFileReadsTheSameHoweverItWasSaved(t *testing.T) {
	for name, file := range sameFiles {
		s := newSample()
		if err := s.read(file); err != nil || s.String() != `"Zürich" 53 ["a" "b"]` {
			t.Errorf("%s: %v, %v", name, s, err)
		}
	}
}

func TestValuesAreTextWhateverYAMLWouldMakeOfThem(t *testing.T) {
	for _, value := range []string{"no", "010", "1e3", "1.10", "2001-01-01", "12:30", "~/data"} {
		if s := newSample(); s.read("name: "+value) != nil || *s.name != value {
			t.Errorf("%s was read as %q", value, *s.name)
		}
	}
}

var badFiles = map[string]string{
	"name: a\ncolour: red":                `line 2: unknown key "colour"`,
	"DNS_PORT: 53":                        "write dns-port",
	"--name: a":                           "write name",
	"config: other.yaml":                  `unknown key "config"`,
	"check: true":                         `unknown key "check"`,
	"<<: {name: a}":                       `unknown key "<<"`,
	"name: a\n\nname: b":                  "line 3: name was already given on line 1",
	"name:":                               "line 1: name has no value",
	"peers: [a, null]":                    "peers has no value",
	"name: [a, b]":                        "takes one value",
	"peers: {a: b}":                       "not as a nested structure",
	"peers: &all [*all]":                  "not as a nested structure",
	"\ndns-port: many":                    `line 2: dns-port "many"`,
	"```yaml\nname: a\n```":               "Markdown fence on line 1",
	"name: a\ndns-port:\u00A01\npeers: b": "line 2 has a no-break space",
	"name=a":                              `"key: value"`,
	"name: a\n---\ndns-port: 1":           "second YAML document",
	"name: a\n\tdns-port: 1":              "not valid YAML: line 2",
	"dns-port: 1\nname: Z\xfcrich":        "line 2 is not valid UTF-8",
}

func TestBadFilesAreRefusedWithTheCause(t *testing.T) {
	for file, want := range badFiles {
		if err := newSample().read(file); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", file, err, want)
		}
	}
}

func TestAFaultShowsEvenWhereAFlagOverridesIt(t *testing.T) {
	s := newSample()
	if err := s.flags.Parse([]string{"--dns-port=1"}); err != nil {
		t.Fatal(err)
	}
	if err := s.read("dns-port: many"); err == nil {
		t.Error("the bad value was accepted")
	}
}

func TestFileSizeLimit(t *testing.T) {
	path := filepath.Join(t.TempDir(), "big.yaml")
	for size, refused := range map[int]bool{maxFileSize: false, maxFileSize + 1: true} {
		if err := os.WriteFile(path, []byte(strings.Repeat("#", size)), 0o600); err != nil {
			t.Fatal(err)
		}
		if err := FromFile(newSample().flags, newSample().flags, path); (err != nil) != refused {
			t.Errorf("%d bytes: %v", size, err)
		}
	}
}

func TestFlagBeatsEnvironmentBeatsFile(t *testing.T) {
	for given := range 8 {
		var args, environ []string
		file, want := "", `"" 7 []`
		if given&1 != 0 {
			file, want = "dns-port: 1\npeers: [file]", `"" 1 ["file"]`
		}
		if given&2 != 0 {
			environ, want = []string{"CHUBBY_DNS_PORT=2", "CHUBBY_PEERS=env"}, `"" 2 ["env"]`
		}
		if given&4 != 0 {
			args, want = []string{"--dns-port=3", "--peers=x", "--peers=y"}, `"" 3 ["x" "y"]`
		}
		s := newSample()
		if s.flags.Parse(args) != nil || FromEnvironment(s.flags, environ) != nil || s.read(file) != nil || s.String() != want {
			t.Errorf("%q, %q and %q give %v, want %s", args, environ, file, s, want)
		}
	}
}

func TestEnvironment(t *testing.T) {
	s := newSample()
	ignored := []string{"CHUBBY_NAME= ", "CHUBBY_DNS_PORT=udp://192.0.2.1:53", "CHUBBY_CHECK=true", "NAME=x", "CHUBBY_TOKEN=t"}
	if err := FromEnvironment(s.flags, ignored); err != nil || s.String() != newSample().String() || s.flags.Changed(CheckFlag) {
		t.Errorf("%v, %v", s, err)
	}
	if got := Unused(ignored, s.flags); !slices.Equal(got, []string{"CHUBBY_CHECK"}) {
		t.Errorf("unused: %q", got)
	}
	if err := FromEnvironment(s.flags, []string{"CHUBBY_DNS_PORT=many"}); err == nil || !strings.Contains(err.Error(), `CHUBBY_DNS_PORT="many"`) {
		t.Errorf("a bad value: %v", err)
	}
}

func checkPrintedReadsBack(t rapid.TB, s sample) {
	var printed strings.Builder
	if err := Print(&printed, s.flags); err != nil {
		t.Fatalf("printing %v: %v", s, err)
	}
	again := newSample()
	if err := again.read(printed.String()); err != nil || again.String() != s.String() {
		t.Fatalf("%v was printed as %q, which reads as %v, %v", s, printed.String(), again, err)
	}
}

func TestPrintedSettingsReadBack(t *testing.T) {
	texts := rapid.OneOf(rapid.String(), rapid.SampledFrom([]string{"null", "~", "[::1]:1", "a: b", "#", "*a", "<<"}))
	rapid.Check(t, func(t *rapid.T) {
		s := newSample()
		if err := s.flags.Parse([]string{"--name", texts.Draw(t, "name"), "--peers", texts.Draw(t, "peers")}); err != nil {
			t.Fatal(err)
		}
		checkPrintedReadsBack(t, s)
	})
}

func FuzzFile(f *testing.F) {
	for _, file := range sameFiles {
		f.Add(file)
	}
	for file := range badFiles {
		f.Add(file)
	}
	f.Fuzz(func(t *testing.T, file string) {
		if s := newSample(); s.read(file) == nil {
			checkPrintedReadsBack(t, s)
		}
	})
}
