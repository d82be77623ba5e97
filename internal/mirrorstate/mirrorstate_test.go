package mirrorstate

import "testing"

func TestRevisionsAreComparedPartitionByPartition(t *testing.T) {
	s := State{Identity: Identity("b.7,a.20"), Revision: "b.7,a.20"}
	if s.Identity != Identity("a.1,b.2") || s.Identity == Identity("a.1,c.2") || Identity("") != "" || Identity("a.1,") != "" {
		t.Errorf("the identity %q should depend on the ids of a whole revision, and on nothing else", s.Identity)
	}
	for revision, want := range map[string][2]bool{
		"a.20": {true, true}, "a.3": {true, true}, "a.21": {true, false}, "b.8": {true, false},
		"a.20,b.7": {true, true}, "a.1,b.8": {true, false},
		"c.1": {}, "a.1,c.1": {}, "": {}, "a": {}, ".1": {}, "a.-1": {},
	} {
		if got := [2]bool{s.Issued(revision), s.Reached(revision)}; got != want {
			t.Errorf("%q is issued and reached: %v, and should be %v", revision, got, want)
		}
	}
	if (State{Identity: "a"}).Reached("a.0") {
		t.Error("a copy that has never been whole has reached a revision")
	}
}

func FuzzParse(f *testing.F) {
	f.Add(string(State{Source: "/ls/global/master", Identity: "a,b", Revision: "a.1,b.2"}.Encode()))
	f.Add(`{"source":"master"}`)
	f.Fuzz(func(t *testing.T, contents string) {
		s, err := Parse(contents)
		if err != nil {
			return
		}
		if again, err := Parse(string(s.Encode())); again != s || err != nil {
			t.Errorf("%+v reads back as %+v, %v", s, again, err)
		}
		if Identity(s.Revision) != "" && !s.Reached(s.Revision) {
			t.Errorf("%+v has not reached its own revision", s)
		}
	})
}
