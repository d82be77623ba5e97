package shelf

import (
	"errors"
	"io"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	"github.com/chubby/chubby/internal/backupfile"
)

func TestBucketURLs(t *testing.T) {
	for text, want := range map[string]Bucket{
		"s3://b":                       {name: "b"},
		"s3://b/x/y/?region=eu-west-2": {name: "b", key: "x/y", region: "eu-west-2"},
		"s3://b?endpoint=https://store.example:9000": {name: "b", endpoint: "https://store.example:9000"},
	} {
		if got, err := ParseBucket(text); got != want || err != nil {
			t.Errorf("%s gives %+v, %v", text, got, err)
		}
	}
	for text, cause := range map[string]string{
		"gs://b": "s3://BUCKET", "s3:///x": "s3://BUCKET", "s3://key:secret@b": "AWS_ACCESS_KEY_ID", "s3://store.example:9000/b": "?endpoint=",
		"s3://b?regoin=x": `"regoin"`, "s3://b?endpoint=store.example": "https://", "s3://b?endpoint=": "https://",
	} {
		if _, err := ParseBucket(text); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s gives %v", text, err)
		}
	}
}

func FuzzParseBucket(f *testing.F) {
	f.Add("s3://b/x?region=r&endpoint=http://store.example")
	f.Fuzz(func(t *testing.T, text string) {
		if b, err := ParseBucket(text); err == nil && (b.name == "" || strings.HasPrefix(b.key, "/")) {
			t.Fatalf("%q gives %+v", text, b)
		}
	})
}

// The object is large enough to be sent in parts.
func TestAnUploadIsWholeOrAbsent(t *testing.T) {
	for name, value := range map[string]string{
		"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_EC2_METADATA_DISABLED": "true", "AWS_PROFILE": "",
		"AWS_CONFIG_FILE": os.DevNull, "AWS_SHARED_CREDENTIALS_FILE": os.DevNull,
	} {
		t.Setenv(name, value)
	}
	objects := s3mem.New()
	server := httptest.NewServer(gofakes3.New(objects, gofakes3.WithAutoBucket(true)).Server())
	defer server.Close()
	b := Bucket{name: "bucket", endpoint: server.URL}
	const size, records = 20 << 20, 20
	for name, failure := range map[string]error{"a-whole": nil, "a-failed": io.ErrClosedPipe} {
		if err := b.Put(t.Context(), name, func(to io.Writer) error {
			err := backupfile.Write(to, backupfile.Header{Records: records}, func(yield func(string, []byte) bool) {
				for range records {
					yield("key", make([]byte, size/records))
				}
			})
			return errors.Join(err, failure)
		}); !errors.Is(err, failure) {
			t.Fatalf("%s: %v", name, err)
		}
	}
	if err := b.Put(t.Context(), "a-damaged", func(to io.Writer) error {
		_, err := io.WriteString(to, "chubby backup 1\n")
		return err
	}); err == nil {
		t.Error("a damaged backup is accepted")
	}
	if names, err := b.List(t.Context(), "a-"); err != nil || !slices.Equal(names, []string{"a-whole"}) {
		t.Fatalf("the bucket has %q, %v", names, err)
	}
	if object, err := objects.HeadObject("bucket", "a-whole"); err != nil || object.Size < size {
		t.Fatalf("the object is %+v, %v", object, err)
	}
}

func TestOnlyAbandonedPartialFilesAreSwept(t *testing.T) {
	dir := Dir(t.TempDir())
	for name, age := range map[string]time.Duration{
		"a-20200101T000000Z.backup.1.partial": 3 * time.Hour, "b-20200101T000000Z.backup.1.partial": time.Minute, "c.partial": 3 * time.Hour,
	} {
		path := filepath.Join(string(dir), name)
		if err := errors.Join(os.WriteFile(path, nil, 0o600), os.Chtimes(path, time.Time{}, time.Now().Add(-age))); err != nil {
			t.Fatal(err)
		}
	}
	dir.sweep()
	if names, err := dir.List(t.Context(), ""); err != nil || !slices.Equal(names, []string{"b-20200101T000000Z.backup.1.partial", "c.partial"}) {
		t.Fatalf("the directory has %q, %v", names, err)
	}
}
