package treeorder

import (
	"slices"
	"testing"
)

func TestPathsSortDepthFirst(t *testing.T) {
	want := []string{"/a", "/a/b", "/a/b/c", "/a/b-", "/a b", "/a-", "/a0", "/b"}
	got := slices.Clone(want)
	slices.Reverse(got)
	if slices.SortFunc(got, Compare); !slices.Equal(got, want) {
		t.Errorf("got %q", got)
	}
}
