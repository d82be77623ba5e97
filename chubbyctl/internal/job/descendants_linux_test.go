package job

import "testing"

func FuzzParseStat(f *testing.F) {
	for _, name := range []string{"sleep", "a b", ") S 1 1 1 (", "\n", ""} {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		parseStat(name)
		if got, ok := parseStat("7 (" + name + ") S 6 5 4 0 -1\n"); !ok || got != (process{id: 7, parent: 6, group: 5, session: 4}) {
			t.Errorf("a process named %q is read as %+v", name, got)
		}
	})
}
