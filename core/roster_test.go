package core

import (
	"fmt"
	"strings"
	"testing"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/core/internal/record"
	"github.com/chubby/chubby/core/store"
)

// rosterOf has a member for each letter: Up, Down, diVerged or Learner.
func rosterOf(states string) roster {
	o := roster{answers: store.Answers{}, Marks: store.Marks{Diverged: map[store.ID]bool{}}}
	for i, state := range states {
		id := store.ID(i + 1)
		o.members = append(o.members, store.Member{ID: id, Name: fmt.Sprint("r", id), Learner: state == 'L'})
		if o.Diverged[id] = state == 'V'; state != 'D' {
			o.answers[id] = &record.Answer{DatabaseBytes: 100 << 20, DatabaseUsedBytes: 10 << 20}
		}
	}
	return o
}

func TestARemovalNeedsAQuorumAndAMasterAfterIt(t *testing.T) {
	// The first member is the one removed.
	for states, allowed := range map[string]bool{
		"U": false, "UL": false, "LU": true, "UU": true, "UV": false, "VU": true,
		"UUU": true, "DUU": true, "UUD": false, "UUDL": false, "UVV": false, "LUUD": true,
		"UUUD": true, "UUUUD": true, "UUUDD": false, "DUUUD": true, "UUUUDD": true,
	} {
		if o := rosterOf(states); (o.mayRemove(o.members[0]) == nil) != allowed {
			t.Errorf("%s: got %v", states, o.mayRemove(o.members[0]))
		}
	}
}

func TestDefragmentationStopsOnlyAFollowerThatCanBeSpared(t *testing.T) {
	for states, due := range map[string]bool{"U": false, "UU": false, "UUL": false, "UUU": true, "UUD": false, "UUUUD": false} {
		if m, ok := rosterOf(states).toDefragment(map[store.ID]bool{1: true}); ok != due || m.ID == 1 {
			t.Errorf("%s: got %+v, %t", states, m, ok)
		}
	}
	o := rosterOf("UUU")
	o.answers[2].DatabaseUsedBytes, o.answers[3] = 51<<20, &record.Answer{DatabaseBytes: 31 << 20}
	if m, ok := o.toDefragment(map[store.ID]bool{1: true}); ok {
		t.Errorf("%+v has too little to gain", m)
	}
}

func TestOnlyAMajorityOfAllVotersIsBelieved(t *testing.T) {
	letters := map[chubbyv1.Checksum_Verdict]string{
		chubbyv1.Checksum_VERDICT_UNSPECIFIED: "-", chubbyv1.Checksum_VERDICT_AGREES: "=",
		chubbyv1.Checksum_VERDICT_DIVERGED: "x", chubbyv1.Checksum_VERDICT_UNDECIDED: "?",
	}
	// Each letter is a checksum, and "!" a failure to make one.
	for _, c := range [][3]string{
		{"U", "a", "="}, {"UUU", "aab", "==x"}, {"UUU", "abc", "???"}, {"UUD", "ab-", "??-"}, {"UUU", "!!a", "--?"},
		{"UUDL", "ab-b", "??-?"}, {"UUUL", "aaab", "===x"}, {"UUUU", "aabb", "????"}, {"UUUDD", "aab--", "???--"}, {"UUUUU", "baaab", "x===x"},
	} {
		o, got := rosterOf(c[0]), ""
		for id, answer := range o.answers {
			if answer.Checksum = uint64(c[1][id-1]); c[1][id-1] == '!' {
				answer.Failure = "failed"
			}
		}
		for _, checksum := range judge(o.members, o.answers) {
			got += letters[checksum.GetVerdict()]
		}
		if got != c[2] {
			t.Errorf("%q: got %s", c, got)
		}
	}
}

func TestALearnerMustAgreeWithMostVotersThatAnswer(t *testing.T) {
	// The learner is last. In "ab-a" it is the copy of a master that may be the damaged one.
	for sums, want := range map[string]bool{"aa": true, "ab": false, "aa-a": true, "ab-a": false, "aaba": true, "aabb": false, "aaa-": false} {
		o := rosterOf(strings.Repeat("U", len(sums)-1) + "L")
		for id, answer := range o.answers {
			if answer.Checksum = uint64(sums[id-1]); sums[id-1] == '-' {
				delete(o.answers, id)
			}
		}
		if err := sound(o.members[len(sums)-1].Name, judge(o.members, o.answers)); (err == nil) != want {
			t.Errorf("%s: got %v", sums, err)
		}
	}
}
