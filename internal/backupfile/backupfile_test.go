package backupfile

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chubby/chubby/api"
)

var (
	header  = Header{Cell: "prod", ID: "id", Taken: time.Unix(1_700_000_000, 0).UTC(), Version: 7, Records: 2}
	records = map[string][]byte{"n/ls/local": {}, "n/ls/local/a": {0, 0xff, '\n'}}
)

func example(t testing.TB) []byte {
	var file bytes.Buffer
	if err := Write(&file, header, maps.All(records)); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

func TestWhatIsWrittenIsRead(t *testing.T) {
	file, got := example(t), map[string][]byte{}
	summary, err := Read(bytes.NewReader(file), func(key string, value []byte) error {
		got[key] = value
		return nil
	})
	if err != nil || summary.Header != header || summary.Bytes != int64(len(file)) || !maps.EqualFunc(got, records, bytes.Equal) {
		t.Fatalf("got %+v, %q, %v", summary, got, err)
	}
}

func TestEveryCutAndEveryFlippedBitIsRefused(t *testing.T) {
	file := example(t)
	for i := range file {
		if _, err := Read(bytes.NewReader(file[:i]), nil); !errors.Is(err, api.ErrInvalid) {
			t.Fatalf("the first %d bytes gave %v", i, err)
		}
		for bit := range 8 {
			flipped := slices.Clone(file)
			flipped[i] ^= 1 << bit
			if _, err := Read(bytes.NewReader(flipped), nil); !errors.Is(err, api.ErrInvalid) {
				t.Fatalf("bit %d of byte %d gave %v", bit, i, err)
			}
		}
	}
}

func TestRefusalsNameTheirCause(t *testing.T) {
	file := string(example(t))
	for cause, text := range map[string]string{
		"empty":               "",
		"not a Chubby backup": strings.Repeat("x", 2*bufferBytes),
		"gzip":                "\x1f\x8b\x08",
		"copied as text":      strings.ReplaceAll(file, "\n", "\r\n"),
		"format 2":            strings.Replace(file, "1", "2", 1),
		"follows its end":     file + "\n",
	} {
		if _, err := Read(strings.NewReader(text), nil); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("want %q, got %v", cause, err)
		}
	}
}

func TestAFailedSaveLeavesTheLastFileAndNothingElse(t *testing.T) {
	path, file := filepath.Join(t.TempDir(), "cell.backup"), example(t)
	save := func(data []byte, failure error) error {
		_, err := Save(path, func(to io.Writer) error {
			_, err := to.Write(data)
			return errors.Join(err, failure)
		})
		return err
	}
	if err := save(file, nil); err != nil {
		t.Fatal(err)
	}
	if save(file[:40], nil) == nil || save(file, io.ErrClosedPipe) == nil {
		t.Error("a backup that was cut short was saved")
	}
	kept, _ := os.ReadFile(path)
	if entries, _ := os.ReadDir(filepath.Dir(path)); len(entries) != 1 || !bytes.Equal(kept, file) {
		t.Errorf("the directory has %v, and the file %q", entries, kept)
	}
}

func FuzzRead(f *testing.F) {
	f.Add(example(f))
	f.Fuzz(func(t *testing.T, file []byte) {
		summary, err := Read(bytes.NewReader(file), nil)
		if err != nil && !errors.Is(err, api.ErrInvalid) || err == nil && summary.Bytes != int64(len(file)) {
			t.Fatalf("got %+v, %v", summary, err)
		}
	})
}
