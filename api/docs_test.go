package api

import (
	"os"
	"strings"
	"testing"
)

func TestEveryKindOfErrorIsDocumented(t *testing.T) {
	page, err := os.ReadFile("../docs/protocol.md")
	if err != nil {
		t.Fatal(err)
	}
	for kind := range grpcCodes {
		if !strings.Contains(string(page), "| `"+string(kind)+"` |") {
			t.Errorf("docs/protocol.md lacks the kind %q", kind)
		}
	}
}
