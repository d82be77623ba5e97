package tlsfiles_test

import (
	"crypto/x509"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/chubby/chubby/internal/certs"
	"github.com/chubby/chubby/internal/tlsfiles"
)

func TestPEMFilesAsPeopleSaveThem(t *testing.T) {
	for name, c := range map[string]struct {
		save    func(string) string
		refusal string
	}{
		"Notepad":  {save: func(s string) string { return "\uFEFF" + strings.ReplaceAll(s, "\n", "\r\n") }},
		"UTF-16":   {save: func(s string) string { return "\xff\xfe" + strings.Join(strings.Split(s, ""), "\x00") + "\x00" }},
		"indented": {save: func(s string) string { return "my file:\n  " + strings.ReplaceAll(s, "\n", " \n  ") }},
		"empty":    {func(string) string { return "" }, "holds no PEM block"},
		"DER":      {func(string) string { return "\x30\x82\x01" }, "is not PEM text"},
		"cut":      {func(s string) string { return s[:100] }, "cert.pem"},
		"huge":     {func(s string) string { return s + strings.Repeat("\n", 1<<20) }, "1 MiB"},
	} {
		dir := t.TempDir()
		if err := certs.New(dir, certs.Cell{Life: time.Hour}); err != nil {
			t.Fatal(err)
		}
		files, _, err := certs.In(filepath.Join(dir, "admin"))
		for _, path := range []string{files.Cert, files.Key, files.CA} {
			clean, _ := os.ReadFile(path)
			if err != nil || os.WriteFile(path, []byte(c.save(string(clean))), 0o600) != nil {
				t.Fatalf("cannot rewrite %q: %v", path, err)
			}
		}
		switch source, err := tlsfiles.Open(files, slog.Default()); {
		case c.refusal != "" && (err == nil || !strings.Contains(err.Error(), c.refusal)):
			t.Errorf("%s: %v, want %q", name, err, c.refusal)
		case c.refusal == "" && (err != nil || !source.Allows(x509.ExtKeyUsageClientAuth) || source.Allows(x509.ExtKeyUsageServerAuth)):
			t.Errorf("%s is not read as a client's certificate: %v", name, err)
		}
	}
}
