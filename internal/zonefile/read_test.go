package zonefile

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/miekg/dns"
	"pgregory.net/rapid"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/zone"
)

// head is one line, so the text after it starts on line 2.
const head = "z. 60 SOA ns root 1 2 3 4 5\n"

func read(text string) (*zone.Zone, error) { return Read("f", strings.NewReader(text), Options{}) }

// listing gives the records after the SOA.
func listing(z *zone.Zone) string {
	var lines []string
	for _, record := range z.Records[1:] {
		l := Format(record)
		lines = append(lines, fmt.Sprint(l.Name, " ", l.TTL, " ", l.Type, " ", l.Data))
	}
	return strings.Join(lines, "; ")
}

var goodFiles = map[string]string{
	head + "a A 192.0.2.1\n\tin 1h30m aaaa ::1 ; note\n; more\nb 1W IN txt x":   `a.z. 60 A 192.0.2.1; a.z. 5400 AAAA ::1; b.z. 604800 TXT "x"`,
	head + "$ttl 7\na 9 MX 1 @\nb MX ( 2 ; (\n\n a)\n":                          "a.z. 9 MX 1 z.; b.z. 7 MX 2 a.z.",
	head + " $ORIGIN sub\n@ CNAME a.b\n$ORIGIN z.\n1 PTR .":                     "sub.z. 60 CNAME a.b.sub.z.; 1.z. 60 PTR .",
	"$ORIGIN z\n@ IN SOA ns root (1 2h 3m 4w 77)\n NS ns":                       "z. 77 NS ns.z.",
	head + `a TXT "x; (y)" "\"\\\010" "" "é"`:                                   `a.z. 60 TXT "x; (y)" "\"\\\010" "" "\195\169"`,
	head + `a\.b\032c TYPE1 \# 4 c0 000201` + "\n" + `\$ TYPE65280 \# 0`:        `a\.b\ c.z. 60 A 192.0.2.1; \$.z. 60 TYPE65280 \# 0`,
	head + "a 9 NS x\nA 8 NS X\na NS y\n" + head:                                "a.z. 8 NS x.z.; a.z. 8 NS y.z.",
	head + "in IN A 192.0.2.1\nmx\u00a0MX 1 a\n\x1a":                            "in.z. 60 A 192.0.2.1; mx.z. 60 MX 1 a.z.",
	head + "$TTL 7\n$GENERATE 1-4/2 h$ A 192.0.2.${10}":                         "h1.z. 7 A 192.0.2.11; h3.z. 7 A 192.0.2.13",
	head + `$GENERATE 26-26 ${0,3}-${0,0,X}.${0,5,n} 9 IN MX "$ m${-1,2,o}"`:    "026-1A.a.1.0.z. 9 MX 26 m31.z.",
	head + `$GENERATE 1-1 h$ TXT "$ $$ \$"`:                                     `h1.z. 60 TXT "1 $ $"`,
	head + `a CAA 0 issue "a\\b"` + "\n" + `b HTTPS 1 . alpn="h2,h3" port=8443`: `a.z. 60 CAA \# 10 00056973737565615C62; b.z. 60 HTTPS 1 . alpn="h2,h3" port="8443"`,
}

func TestGoodFiles(t *testing.T) {
	for text, want := range goodFiles {
		if z, err := read(text); err != nil {
			t.Errorf("%q: %v", text, err)
		} else if got := listing(z); got != want {
			t.Errorf("%q\n got %s\nwant %s", text, got, want)
		}
	}
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	const clean = head + "a TXT ( \"é\"\n two )\n A 192.0.2.1\n"
	wide := []byte{0xFF, 0xFE}
	for _, unit := range utf16.Encode([]rune(clean)) {
		wide = binary.LittleEndian.AppendUint16(wide, unit)
	}
	for _, text := range []string{
		"\uFEFF" + clean, string(wide), strings.TrimSpace(clean), "\n \n" + clean + "\n\t\n",
		strings.ReplaceAll(clean, "\n", "\r\n"), strings.ReplaceAll(clean, "\n", "\r"), strings.ReplaceAll(clean, "\n", " \t\n"),
	} {
		if z, err := read(text); err != nil || listing(z) != `a.z. 60 A 192.0.2.1; a.z. 60 TXT "\195\169" "two"` {
			t.Errorf("%q is misread: %v", text, err)
		}
	}
}

var badFiles = map[string]string{
	"":                                        "f: there is no SOA record",
	"\n@ SOA a b 1 2 3 4 5":                   `f: line 2: "@" is relative, and the zone's name is not known: give --origin`,
	" SOA a. b. 1 2 3 4 5":                    "line 1: a line that starts with a space",
	"a.z. A 192.0.2.1\n" + head:               "line 1: the record has no TTL",
	"z. SOA a b (\n1\nx\n3 4 5)":              `line 3: the data of the SOA record is not valid at "x"`,
	"z. SOA a b 1 2 3 4":                      "line 1: the data of the SOA record is incomplete",
	head + "a A 192.0.2.256":                  `line 2: the data of the A record is not valid at "192.0.2.256"`,
	head + "a A 192.0.2.1 192.0.2.2":          `line 2: the data of the A record has too many fields, at "192.0.2.2"`,
	head + "a A":                              "line 2: the data of the A record is incomplete",
	head + "a MX 10":                          "line 2: the data of the MX record is incomplete",
	head + "a SRV 1 2 3":                      "line 2: the data of the SRV record is incomplete",
	head + "a DS 1 13 2":                      "line 2: the data of the DS record is incomplete",
	head + `a A \# 0`:                         "line 2: the data of the A record does not make a valid record",
	head + `a MX \# 2 0001`:                   "line 2: the data of the MX record does not make a valid record",
	head + `a TYPE999 \# 2 00`:                "line 2: the data of the TYPE999 record needs a length",
	head + "a TYPE999 x":                      "line 2: the data of the TYPE999 record can only be written as",
	head + "a AAA ::1":                        `line 2: "AAA" is not a known record type`,
	head + " www A 192.0.2.1":                 "take away the space before it",
	head + "www":                              `line 2: "www" is not a record`,
	head + "a CH TXT x":                       "line 2: the record has class CH",
	head + "a AXFR x":                         "line 2: no zone can hold",
	head + "a 2147483648 A 192.0.2.1":         "line 2: the TTL",
	head + "$TTL 5x":                          "line 2: \"5x\" is not a TTL",
	head + "$DATE 1":                          "line 2: \"$DATE\" is not a directive",
	head + "#a A 192.0.2.1":                   `line 2: "#a" is not a name; a comment starts with ";"`,
	head + "a..b A 192.0.2.1":                 "line 2: \"a..b\" is not a domain name",
	head + "bücher A 192.0.2.1":               "line 2: 'ü' (U+00FC) cannot stand outside straight quotes",
	head + "a TXT “x”":                        "line 2: '“' (U+201C)",
	head + "a TXT \"caf\xe9\"":                "f: line 2 is not valid UTF-8",
	head + "a TXT \"x\nb TXT \"y\"":           "line 2: a quote is not closed",
	head + `a TXT "\999"`:                     "line 2: a numeric escape",
	head + "a TXT ( x\nb TXT y":               `line 2: the "(" is never closed`,
	head + "a TXT x )":                        `line 2: the ")" closes nothing`,
	head + "\na.other. A 192.0.2.1":           "line 3: the A record of a.other. is outside the zone z.",
	head + "a CNAME b\nb TXT x\na TXT x":      "line 4: the TXT record of a.z. cannot share its name",
	head + "a CNAME b\na CNAME c":             "line 3: the CNAME record of a.z. is its second",
	head + "a DNAME b\nx.a TXT x":             "line 3: the TXT record of x.a.z. is hidden by the DNAME",
	head + "a SOA a b 1 2 3 4 5":              "line 2: the SOA record of a.z. starts a second zone",
	head + "$INCLUDE other":                   "line 2: $INCLUDE works only",
	head + "$GENERATE 5-1 h$ TXT x":           "line 2: \"5-1\" is not a range",
	head + "$GENERATE 1-5/0 h$ TXT x":         "line 2: \"1-5/0\" is not a range",
	head + "$GENERATE 1-5 h${-2} TXT x":       "line 2: \"${-2}\" needs",
	head + "$GENERATE 255-256 h$ A 192.0.2.$": `line 2: the data of the A record is not valid at "192.0.2.256"`,
	head + "$GENERATE 0-999999999 h$ TXT x":   "line 2: $GENERATE would make more than the limit of 250000",

	head + "$GENERATE 1-2 a$ TXT x\n$GENERATE 1-249999 b$ TXT x": "line 3: $GENERATE would make more",
	head + "a TXT " + strings.Repeat("x", 65_000):                "line 2: the data of the TXT record is over the limit",
	head + "a TXT " + strings.Repeat("x ", 300_000):              "line 2: the record is longer than the limit",
	head + strings.Repeat("abc.", 62) + "abcd TXT x":             "is too long for a name within z.",
}

func TestBadFiles(t *testing.T) {
	for text, want := range badFiles {
		if _, err := read(text); !errors.Is(err, api.ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("%.200q\n got %.300v\nwant %s", text, err, want)
		}
	}
}

func TestOrigin(t *testing.T) {
	options := Options{Origin: "\x01z\x00"}
	if z, err := Read("f", strings.NewReader("@ 1 SOA a b 1 2 3 4 5\nw CNAME @"), options); err != nil || listing(z) != "w.z. 1 CNAME z." {
		t.Errorf("relative names are misread: %v", err)
	}
	if _, err := Read("f", strings.NewReader("y. 1 SOA a b 1 2 3 4 5"), options); err == nil || !strings.Contains(err.Error(), "that of y., not of z.") {
		t.Errorf("another zone's file gives %v", err)
	}
}

// manyTypes is in the form that Format gives.
var manyTypes = []string{
	`HINFO "a" "b"`, "RP a.z. b.z.", "AFSDB 1 a.z.", "LOC 52 22 23.000 N 04 53 32.000 E -2m 0.00m 10000m 10m", "SRV 1 2 3 a.z.",
	`NAPTR 1 2 "u" "sip" "!^.*$!a!" .`, "CERT PKIX 1 RSASHA256 AAEC", "DNAME a.y.", "APL 1:192.0.2.0/24", "DS 1 13 2 00FF", "SSHFP 1 1 00FF",
	"RRSIG A 13 2 60 20300101000000 20200101000000 1 z. AAEC", "NSEC b.z. A RRSIG", "DNSKEY 257 3 13 AAEC", "NSEC3PARAM 1 0 0 -",
	"NSEC3 1 0 0 - 2T7B4G4VSA5SMI47K61MV5BV1A22BOJR A", "TLSA 3 1 1 00ff", "OPENPGPKEY AAEC", "CSYNC 1 0 A", "ZONEMD 1 1 1 00ff",
	`SVCB 1 a.z. ipv4hint="192.0.2.1"`, `SPF "v=spf1 -all"`, "EUI48 00-00-5e-00-53-2a", `URI 1 2 "https://a.z/"`, `CAA 0 issue "ca.z"`,
	`NULL \# 1 0A`, `TYPE11 \# 5 c000020106`,
}

func TestManyTypes(t *testing.T) {
	for _, record := range manyTypes {
		if z, err := read(head + "a " + record); err != nil {
			t.Errorf("%s: %v", record, err)
		} else if got := listing(z); got != "a.z. 60 "+record {
			t.Errorf("%s comes back as %s", record, got)
		}
	}
}

func TestShortDataOfEveryTypeIsHandled(t *testing.T) {
	for _, name := range dns.TypeToString {
		for _, field := range []string{" 1", " a", ` ""`} {
			for n := range 13 {
				checkRoundTrip(t, head+"a "+name+strings.Repeat(field, n))
			}
		}
	}
}

// checkRoundTrip checks that text is refused, or else that its export reads back the same.
func checkRoundTrip(t rapid.TB, text string) {
	z, err := read(text)
	if err != nil {
		if !errors.Is(err, api.ErrInvalid) {
			t.Fatalf("%q: %v", text, err)
		}
		return
	}
	var exported strings.Builder
	for _, record := range z.Records {
		fmt.Fprintln(&exported, Format(record))
	}
	if again, err := read(exported.String()); err != nil || !slices.Equal(again.Records, z.Records) {
		t.Fatalf("%q is exported as\n%s%v", text, &exported, err)
	}
}

func FuzzRead(f *testing.F) {
	for _, files := range []map[string]string{goodFiles, badFiles} {
		for text := range files {
			if len(text) < 1000 {
				f.Add(text)
			}
		}
	}
	for _, record := range manyTypes {
		f.Add(head + "a " + record)
	}
	f.Fuzz(func(t *testing.T, text string) { checkRoundTrip(t, text) })
}

func TestWhatIsImportedCanBeExported(t *testing.T) {
	types := slices.Sorted(maps.Keys(dns.TypeToRR))
	field := rapid.SampledFrom(strings.Fields(`0 1 255 65536 -1 . @ a a.b. "" "a;b" "\000\\" \. 192.0.2.1 ::1 00ff AAEC A N m 1m - alpn=h2 key9="\"" 1:10.0.0.0/8`))
	rapid.Check(t, func(t *rapid.T) {
		for range 20 {
			record := fmt.Sprint(head, "a TYPE", rapid.SampledFrom(types).Draw(t, "type"))
			data := rapid.SliceOfN(rapid.Byte(), 0, 24).Draw(t, "data")
			checkRoundTrip(t, fmt.Sprintf(`%s \# %d %x`, record, len(data), data))
			checkRoundTrip(t, record+" "+strings.Join(rapid.SliceOfN(field, 1, 9).Draw(t, "fields"), " "))
		}
	})
}
