package naming_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"unicode/utf16"

	"pgregory.net/rapid"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/client/naming"
)

var wellFormed = map[string]naming.Instance{
	"192.0.2.1:5432":            {Host: "192.0.2.1", Port: 5432},
	"192.0.2.1":                 {Host: "192.0.2.1"},
	"[2001:DB8:0::1]:65535":     {Host: "2001:db8::1", Port: 65535},
	"[2001:db8::1]":             {Host: "2001:db8::1"},
	"2001:db8::1:80":            {Host: "2001:db8::1:80"},
	"[::ffff:192.0.2.1]:80":     {Host: "192.0.2.1", Port: 80},
	"Db_1.example.org.:80":      {Host: "Db_1.example.org.", Port: 80},
	"0.web.prod":                {Host: "0.web.prod"},
	`{"host":"db","port":80.0}`: {Host: "db", Port: 80},
	`{"host":"[::1]"}`:          {Host: "::1"},

	`{"host":"db","port":null,"meta":null,"while_locked":null}`: {Host: "db"},
	`{"host":"db","port":0,"meta":{}}`:                          {Host: "db"},
	"{\n \"host\": \"192.0.2.1\",\n \"port\": 80,\n \"priority\": 1,\n \"weight\": 2,\n \"meta\": {\"zone\": \"é=<1>\"},\n \"while_locked\": true\n}": {
		Host: "192.0.2.1", Port: 80, Priority: 1, Weight: 2, Meta: map[string]string{"zone": "é=<1>"}, WhileLocked: true,
	},
}

var malformed = map[string]string{
	" \n":                            "empty",
	":80":                            "host is empty",
	"db:":                            "port must be",
	"db:0":                           "port must be",
	"db:65536":                       "port must be",
	"db:+80":                         "port must be",
	"db:http":                        "port must be",
	"192.0.2.256":                    "not a valid IPv4",
	"192.0.2.01:80":                  "not a valid IPv4",
	"5432":                           "not a valid IPv4",
	"a:1\nb:2":                       "one address",
	"http://db:80":                   "URL",
	"[db]:80":                        "neither",
	"[192.0.2.1]:80":                 "neither",
	"db:80:80":                       "neither",
	"[fe80::1%eth0]:80":              "zone",
	"a..b":                           "empty label",
	"-oProxy":                        "starts or ends",
	"bücher.example":                 "only ASCII",
	"\x1b[2Jdb":                      `\x1b`,
	"db\xff":                         "not valid UTF-8",
	strings.Repeat("a", 64):          "63 bytes",
	strings.Repeat("a.", 127) + "a":  "253 bytes",
	`{}`:                             `"host" is missing`,
	`{"host":1}`:                     "must be a string",
	`{"host":"db:80"}`:               `belongs in "port"`,
	`{"Host":"db"}`:                  `unknown field "Host"`,
	`{"host":"a","host":"b"}`:        "twice",
	`{"host":"a"} {}`:                "line 1 is not valid JSON",
	"{\n\"host\":\"a\",\n}":          "line 3 is not valid JSON",
	"\n\n{,}":                        "line 3 is not valid JSON",
	"// note\n{}":                    "nothing before it",
	`[{"host":"a"}]`:                 "one object",
	`{"host":"a","port":1.5}`:        "whole number",
	`{"host":"a"`:                    "not valid JSON",
	`{"host":"a","port":"80"}`:       "without quotes",
	`{"host":"a","weight":-1}`:       `"weight" must be`,
	`{"host":"a","priority":65536}`:  `"priority" must be`,
	`{"host":"a","while_locked":1}`:  "true or false",
	`{"host":"a","meta":[]}`:         "must be an object",
	`{"host":"a","meta":{"v":2}}`:    `"v" must be a string`,
	`{"host":"a","meta":{"a=b":""}}`: "key=value",
	withMeta(257, 1):                 "limit of 256",
	withMeta(1, 32<<10):              "limit of 32768",
}

func withMeta(entries, size int) string {
	instance := naming.Instance{Host: "a", Meta: map[string]string{}}
	for i := range entries {
		instance.Meta[fmt.Sprint(i)] = strings.Repeat("x", size)
	}
	return string(instance.Marshal())
}

func inUTF16(text string) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune("\uFEFF" + text)) {
		data = binary.LittleEndian.AppendUint16(data, unit)
	}
	return string(data)
}

func TestParseReadsFilesAsPeopleSaveThem(t *testing.T) {
	for text, want := range wellFormed {
		windows := strings.ReplaceAll(text+"\n", "\n", "\r\n")
		for _, saved := range []string{text, " \t" + text + "\u00a0\n\n", windows, "\uFEFF" + windows, inUTF16(windows)} {
			if got, err := naming.Parse(saved); err != nil || !reflect.DeepEqual(got, want) {
				t.Errorf("Parse(%q) = %+v, %v; want %+v", saved, got, err, want)
			}
		}
	}
	for _, text := range []string{withMeta(256, 1), withMeta(1, 32<<10-1)} {
		if _, err := naming.Parse(text); err != nil {
			t.Errorf("meta at its limit: %v", err)
		}
	}
}

func TestParseNamesTheCause(t *testing.T) {
	for text, cause := range malformed {
		if _, err := naming.Parse(text); !errors.Is(err, api.ErrInvalid) || !strings.Contains(err.Error(), cause) {
			t.Errorf("Parse(%.60q) = %v; want an error with %q", text, err, cause)
		}
	}
}

func TestMarshalRoundTrips(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		want := naming.Instance{
			Host:        rapid.SampledFrom([]string{"192.0.2.1", "2001:db8::1", "::", "db", "db.example.org."}).Draw(t, "host"),
			Port:        rapid.Uint16().Draw(t, "port"),
			Priority:    rapid.Uint16().Draw(t, "priority"),
			Weight:      rapid.Uint16().Draw(t, "weight"),
			WhileLocked: rapid.Bool().Draw(t, "while_locked"),
		}
		if meta := rapid.MapOfN(rapid.StringMatching(`[^=]{1,9}`), rapid.StringN(0, 50, -1), 0, 4).Draw(t, "meta"); len(meta) > 0 {
			want.Meta = meta
		}
		if got, err := naming.Parse(string(want.Marshal())); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("%s reads as %+v, %v", want.Marshal(), got, err)
		}
	})
}

func TestABadHostDoesNotMarshalToAnotherRecord(t *testing.T) {
	for _, host := range []string{`{"host":"other"}`, "db:80", ""} {
		if got, err := naming.Parse(string(naming.Instance{Host: host}.Marshal())); err == nil {
			t.Errorf("host %q came back as %+v", host, got)
		}
	}
}

func TestPublished(t *testing.T) {
	for _, c := range []struct {
		whileLocked bool
		stat        client.Stat
		want        bool
	}{
		{false, client.Stat{}, true},
		{true, client.Stat{}, false},
		{true, client.Stat{Lock: client.Exclusive, Holders: 1}, false}, // a later hold
		{true, client.Stat{Lock: client.Exclusive, Holders: 1, ContentsHeld: true}, true},
	} {
		if got := (naming.Instance{WhileLocked: c.whileLocked}).Published(c.stat); got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func FuzzParse(f *testing.F) {
	for text := range wellFormed {
		f.Add(text)
	}
	for text := range malformed {
		f.Add(text[:min(len(text), 300)])
	}
	f.Fuzz(func(t *testing.T, text string) {
		instance, err := naming.Parse(text)
		if err != nil {
			if !errors.Is(err, api.ErrInvalid) || strings.ContainsAny(err.Error(), "\n\r\x1b") {
				t.Fatalf("error %q of kind %s", err, api.KindOf(err))
			}
			return
		}
		if again, err := naming.Parse(string(instance.Marshal())); err != nil || !reflect.DeepEqual(again, instance) {
			t.Fatalf("%+v came back as %+v, %v", instance, again, err)
		}
	})
}
