package mirrorstate

import "testing"

func TestRevisionsAreComparedPartitionByPartition(t *testing.T) {
	s := State{Identity: Identity("b.7,a.20"), Revision: "b.7,a.20"}
	if s.Identity != Identity("b.1,a.2") || s.Identity == Identity("c.1,a.2") || Identity("") != "" || Identity(",") != "" {
		t.Errorf("the identity %q should depend on the ids of a revision, and on nothing else", s.Identity)
	}
	if !s.Ahead("b.6,a.21") || s.Ahead("b.7,") || s.Ahead("c.1") {
		t.Errorf("%q should be ahead only of an earlier version of a partition that it has", s.Revision)
	}
	for revision, want := range map[string][2]bool{
		"a.20": {true, true}, "a.3": {true, true}, "a.21": {true, false}, "b.8": {true, false},
		"a.20,b.7": {true, true}, ",a.20": {true, true}, ",": {}, "a.1,b.8": {true, false},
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

func TestIdentitiesWithEmptyPartsAreOfOneCellIfTheyAgreeWhereTheyMeet(t *testing.T) {
	for other, want := range map[string]string{
		"a.1,,": "a,b,", "a.1,,c.1": "a,b,c", "a.1,b.1,c.1": "a,b,c",
		",,c.1": "", "a.1,x.1,": "", "b.1,a.1,": "", "a.1,b.1": "", "": "",
	} {
		if got, ok := Join(Identity("a.5,b.5,"), Identity(other)); ok != (want != "") || ok && got != want {
			t.Errorf("with %q: %q, %t; want %q", other, got, ok, want)
		}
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
