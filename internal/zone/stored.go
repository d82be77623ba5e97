package zone

import (
	"bytes"
	"compress/zlib"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/chubby/chubby/api"
)

// A zone is stored in the zones directory as a manifest: a line of JSON, and
// then its records in wire format, compressed with zlib. Where those do not fit
// they are in parts instead, which an import writes under a fresh ID before it
// switches the manifest. While it does so its claim, a file with an expiry,
// keeps others from sweeping the parts away.
//
//	example.org            the manifest
//	example.org@ID.0 ...   the parts
//	example.org@ID         the claim
const (
	format = 1
	// maxHeader is room for the line of JSON, whatever the zone's name.
	maxHeader = 2048
	maxParts  = MaxBytes/api.MaxFileSize + 8
	// maxFileName leaves room in a path component for a part's suffix.
	maxFileName = 200
)

// Manifest describes a stored zone.
type Manifest struct {
	Format  int    `json:"format"`
	Zone    string `json:"zone"`
	Serial  uint32 `json:"serial"`
	Records int    `json:"records"`
	// SHA256 is that of the records before compression.
	SHA256 string `json:"sha256"`
	Import string `json:"import,omitempty"`
	Parts  int    `json:"parts,omitempty"`

	origin Name
	inline string
}

// FileName returns the name of a zone's manifest within the zones directory.
func FileName(origin Name) string {
	if origin == Root {
		return "%" // No other name has one without digits after it.
	}
	var name []byte
	for rest := origin.Lower(); rest != Root; rest = rest.Parent() {
		for _, c := range []byte(rest.Label()) {
			if c >= 'a' && c <= 'z' || c >= '0' && c <= '9' || c == '-' || c == '_' {
				name = append(name, c)
			} else {
				name = fmt.Appendf(name, "%%%02X", c)
			}
		}
		name = append(name, '.')
	}
	if name = name[:len(name)-1]; len(name) > maxFileName {
		sum := sha256.Sum256(name)
		return fmt.Sprintf("%s~%x", name[:maxFileName-33], sum[:16])
	}
	return string(name)
}

// SplitFileName returns the manifest to which a file of the zones directory
// belongs and, for a part or a claim, the name of that import's claim.
func SplitFileName(name string) (manifest, claim string) {
	manifest, suffix, ok := strings.Cut(name, "@")
	if !ok {
		return name, ""
	}
	id, _, _ := strings.Cut(suffix, ".")
	return manifest, manifest + "@" + id
}

// Origin returns the zone's name, in lower case.
func (m *Manifest) Origin() Name { return m.origin }

// Claim returns the name of the claim under which the parts were written.
func (m *Manifest) Claim() string { return FileName(m.origin) + "@" + m.Import }

// PartName returns the name of part number i.
func (m *Manifest) PartName(i int) string { return fmt.Sprintf("%s.%d", m.Claim(), i) }

// Stored is a zone as the contents of files.
type Stored struct {
	Manifest *Manifest
	// Contents are those of the manifest's file.
	Contents []byte
	Parts    [][]byte
}

// Encode returns the files that store the zone.
func (z *Zone) Encode() (Stored, error) {
	var plain, packed bytes.Buffer
	for _, r := range z.Records {
		plain.WriteString(string(r.Name))
		plain.WriteString(string(r.Body))
	}
	w := zlib.NewWriter(&packed)
	_, err := w.Write(plain.Bytes())
	if err = errors.Join(err, w.Close()); err != nil {
		return Stored{}, err
	}
	m := &Manifest{Format: format, Zone: z.Origin.String(), Serial: z.Serial(), Records: len(z.Records), SHA256: checksum(plain.Bytes()), origin: z.Origin}
	stored := Stored{Manifest: m}
	if packed.Len() <= api.MaxFileSize-maxHeader {
		m.inline = packed.String()
	} else {
		stored.Parts = slices.Collect(slices.Chunk(packed.Bytes(), api.MaxFileSize))
		m.Import, m.Parts = rand.Text(), len(stored.Parts)
	}
	header, err := json.Marshal(m)
	stored.Contents = append(append(header, '\n'), m.inline...)
	return stored, err
}

func checksum(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

// ErrNewerFormat means that a zone was stored by a later version.
var ErrNewerFormat = errors.New("it is stored in a newer format than this version of Chubby reads")

// ParseManifest reads the file of the zones directory that has the given name.
func ParseManifest(name, contents string) (*Manifest, error) {
	header, inline, _ := strings.Cut(contents, "\n")
	m := &Manifest{inline: inline}
	err := json.Unmarshal([]byte(header), m)
	if m.Format > format {
		return nil, api.Errorf(api.ErrInvalid, "zone file %q has format %d: %w", name, m.Format, ErrNewerFormat)
	}
	if err == nil {
		m.origin, err = ParseName(m.Zone)
	}
	if err != nil || m.Format != format || m.Parts < 0 || m.Parts > maxParts || FileName(m.origin) != name {
		return nil, api.Errorf(api.ErrInvalid, "zone file %q was not written by \"chubbyctl dns import\"", name)
	}
	m.origin = m.origin.Lower()
	return m, nil
}

// Decode returns the zone. It calls part for the contents of each file that it needs.
func (m *Manifest) Decode(part func(name string) (string, error)) (*Zone, error) {
	readers := []io.Reader{strings.NewReader(m.inline)}
	for i := range m.Parts {
		contents, err := part(m.PartName(i))
		if err != nil {
			return nil, err
		}
		readers = append(readers, strings.NewReader(contents))
	}
	z, err := m.decode(io.MultiReader(readers...))
	if err != nil {
		return nil, api.Errorf(api.ErrInvalid, "the stored zone %v is damaged; import it again: %w", m.origin, err)
	}
	return z, nil
}

func (m *Manifest) decode(packed io.Reader) (*Zone, error) {
	r, err := zlib.NewReader(packed)
	if err != nil {
		return nil, err
	}
	plain, err := io.ReadAll(io.LimitReader(r, MaxBytes))
	if err != nil {
		return nil, err
	}
	if checksum(plain) != m.SHA256 {
		return nil, errors.New("its checksum is wrong")
	}
	z, err := unpack(string(plain))
	if err == nil && z.Origin != m.origin {
		return nil, fmt.Errorf("it holds %v", z.Origin)
	}
	return z, err
}

func unpack(plain string) (*Zone, error) {
	var records []Record
	for plain != "" {
		record, rest, err := cutRecord(plain)
		if err != nil {
			return nil, err
		}
		if records, plain = append(records, record), rest; len(records) > MaxRecords {
			return nil, fmt.Errorf("it has more than %d records", MaxRecords)
		}
	}
	return New(records)
}
