package restfront

import (
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"testing"

	"pgregory.net/rapid"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

func TestLifeOfAFile(t *testing.T) {
	t.Parallel()
	f := start(t)
	const file = files + "/a/b"
	f.get(file).fails(404, api.ErrNotFound, "/ls/local/a/b")
	f.put(file, "one").fails(404, api.ErrNotFound, "/ls/local/a")
	first := f.put(file+"?parents=true", "one").is(201).etag()
	if got := f.get(file).holds("one").etag(); got != first {
		t.Errorf("PUT gave the tag %s and GET gives %s", first, got)
	}
	if head := f.do(http.MethodHead, file, "").holds(""); head.etag() != first || head.header.Get("Content-Length") != "3" {
		t.Errorf("HEAD gives %v", head.header)
	}
	f.get(file, "If-None-Match: "+first).is(304)
	f.get(file, `If-None-Match: "x", W/`+first).is(304)
	f.put(file, "").is(200)
	f.get(file, "If-None-Match: "+first).holds("")
	f.get(file, "If-Match: "+first).fails(412, api.ErrConditionFailed, "If-Match")

	f.get(files+"/a").fails(409, api.ErrWrongType, "directory")
	f.put(files+"/a", "x").fails(409, api.ErrWrongType, "directory")
	f.put(file+"/c?parents=true", "x").fails(409, api.ErrWrongType, "")
	f.delete(files+"/a").fails(409, api.ErrNotEmpty, "")
	f.delete(file).is(204)
	f.delete(file).fails(404, api.ErrNotFound, "")

	f.put(file, "one").is(201)
	f.put(file, "late", "If-Match: "+first).fails(412, api.ErrConditionFailed, "")
	f.get(file, "If-None-Match: "+first).holds("one")
}

func TestBytesAreKeptWhateverTheyAreCalled(t *testing.T) {
	t.Parallel()
	f := start(t)
	largest := strings.Repeat("\x00\xff", api.MaxFileSize/2)
	for _, body := range []string{"\uFEFFa\r\n ", "a=b&_method=DELETE", `{"b": 1,  "a": 2}`, largest} {
		for _, header := range []string{"Content-Type: application/json", "Content-Type: application/x-www-form-urlencoded", "Transfer-Encoding: chunked"} {
			f.put(files+"/f", body, header)
			f.get(files + "/f").holds(body)
			f.delete(files + "/f").is(204)
		}
	}
	f.put(files+"/f", largest+"x").fails(413, api.ErrTooLarge, "256 KiB")
	f.put(files+"/f", largest+"x", "Transfer-Encoding: chunked").fails(413, api.ErrTooLarge, "256 KiB")
	f.get(files + "/f").is(404)
}

func TestAnyNameReachesItsOwnFile(t *testing.T) {
	t.Parallel()
	f := start(t)
	direct := f.cell.ClientWith(t, client.Config{CacheBytes: client.NoCache})
	if err := direct.Mkdir(t.Context(), "/ls/local/d"); err != nil {
		t.Fatal(err)
	}
	pieces := rapid.SampledFrom([]string{"a", "A", " ", "+", "%", "%2F", "%25", ":", ":check", "?", "#", ";", "*", "{", "\\", ".", "é", "e\u0301", "日"})
	rapid.Check(t, func(t *rapid.T) {
		name := strings.Join(rapid.SliceOfN(pieces, 1, 3).Draw(t, "name"), "")
		if api.CheckComponent(name) != nil {
			t.Skip()
		}
		target := files + "/d/" + url.PathEscape(name)
		wrote, read := f.put(target, name), f.get(target)
		if stored, err := direct.ReadFile(t.Context(), "/ls/local/d/"+name); err != nil || stored.Contents != name || read.body != name {
			t.Fatalf("PUT %s gave %s, GET %q, and the file holds %q (%v)", target, wrote.body, read.body, stored.Contents, err)
		}
	})
}

func TestPreconditionsOnWrites(t *testing.T) {
	t.Parallel()
	f := start(t)
	for i, c := range []struct {
		headers              string
		ifExisting, ifAbsent bool
	}{
		{`If-Match: TAG`, true, false},
		{`If-Match: "1-9", TAG`, true, false},
		{`If-Match: "1-9"|If-Match: TAG`, true, false},
		{`If-Match: *`, true, false},
		{`If-Match: W/TAG`, false, false},
		{`If-Match: "1-9"`, false, false},
		{`If-Match: "0-0"`, false, false},
		{`If-Match: ""`, false, false},
		{`If-None-Match: *`, false, true},
		{`If-None-Match: TAG`, false, true},
		{`If-None-Match: W/TAG`, false, true},
		{`If-None-Match: "1-9"`, true, true},
		{`If-Match: TAG|If-None-Match: *`, false, false},
	} {
		file := fmt.Sprint(files, "/", i)
		old := func() []string {
			f.delete(file)
			return strings.Split(strings.ReplaceAll(c.headers, "TAG", f.put(file, "old").is(201).etag()), "|")
		}
		choose := func(allowed bool, status int) int { return map[bool]int{true: status, false: 412}[allowed] }
		f.put(file, "new", old()...).is(choose(c.ifExisting, 200))
		f.get(file).holds(map[bool]string{true: "new", false: "old"}[c.ifExisting])
		headers := old()
		f.delete(file, headers...).is(choose(c.ifExisting, 204))
		f.delete(file)
		f.put(file, "new", headers...).is(choose(c.ifAbsent, 201))
	}
}

func TestNoUpdateIsLostAcrossConverters(t *testing.T) {
	t.Parallel()
	a := start(t)
	b := startOn(t, a.cell, defaultLimits)
	const counter, each = files + "/counter", 10
	a.put(counter, "0").is(201)
	var writers sync.WaitGroup
	for _, f := range []*front{a, b} {
		for _, otherTags := range []string{"", `"1-9", `} { // A list takes another way through commit.
			writers.Go(func() {
				for done := 0; done < each && !t.Failed(); {
					read := f.get(counter).is(200)
					n, _ := strconv.Atoi(read.body)
					if wrote := f.put(counter, strconv.Itoa(n+1), "If-Match: "+otherTags+read.etag()); wrote.status != 412 {
						wrote.is(200)
						done++
					}
				}
			})
		}
	}
	writers.Wait()
	a.get(counter).holds(strconv.Itoa(4 * each))
	b.get(counter).holds(strconv.Itoa(4 * each))
}

func TestSequencers(t *testing.T) {
	t.Parallel()
	f := start(t)
	lock, err := f.cell.Client(t).Open(t.Context(), "/ls/local/a lock", client.OpenOptions{Write: true, Create: client.MustCreate})
	if err != nil {
		t.Fatal(err)
	}
	sequencer, err := lock.Acquire(t.Context(), client.LockOptions{})
	if err != nil {
		t.Fatal(err)
	}
	check := func(body string) reply { return f.do(http.MethodPost, "/v1/sequencers:check", body) }
	about := func(s api.Sequencer) string { return `{"sequencer": "` + string(s) + `"}` }
	fence := func(s api.Sequencer) string { return "Chubby-Sequencer: " + string(s) }
	const valid, invalid = "{\"valid\":true}\n", "{\"valid\":false}\n"
	hold, _ := sequencer.Hold()
	guessed := hold.Sequencer("guess")

	check(about(sequencer)).holds(valid)
	check("\uFEFF" + about(sequencer) + "\r\n").holds(valid)
	check(about(guessed)).holds(invalid)
	f.put(files+"/f", "held", fence(sequencer)).is(201)
	f.put(files+"/f", "x", fence(sequencer), fence(guessed)).fails(412, api.ErrStaleSequencer, "")

	if err := lock.Release(t.Context()); err != nil {
		t.Fatal(err)
	}
	check(about(sequencer)).holds(invalid)
	f.put(files+"/f", "x", fence(sequencer)).fails(412, api.ErrStaleSequencer, "")
	f.delete(files+"/f", fence(sequencer)).fails(412, api.ErrStaleSequencer, "")
	// A script whose variable is unset must not write unfenced.
	f.put(files+"/f", "x", fence("")).fails(400, api.ErrInvalid, "not a sequencer")
	f.get(files + "/f").holds("held")

	for body, phrase := range map[string]string{
		"": "not a sequencer", "[]": "not the JSON", "{}": "not a sequencer", about("x"): "not a sequencer",
		`{"sequenzer": ""}`: "sequenzer", `{"call": {}}`: `"call"`, `{"sequencer": "", "sequencer": ""}`: "duplicate",
	} {
		check(body).fails(400, api.ErrInvalid, phrase)
	}
	check(strings.Repeat(" ", maxJSONBody+1)).fails(413, api.ErrTooLarge, "512 KiB")
}

func FuzzTagList(f *testing.F) {
	for _, seed := range []string{`*`, `"7-1"`, `W/"a", "b,c",`, `"a" "b"`, `"`, ``, `"07-1"`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		list, err := parseTagList(ifMatch, []string{text})
		if err != nil {
			return
		}
		again, err := parseTagList(ifMatch, list)
		if len(list) == 0 || err != nil || fmt.Sprintf("%q", again) != fmt.Sprintf("%q", list) {
			t.Fatalf("%q is %q, which is %q (%v)", text, list, again, err)
		}
		// The cell takes a zero as "anything", so only * may become one.
		if conditions, ok := (preconditions{match: list}).direct("p"); ok && !list.any() && (conditions[0].Instance == 0 || conditions[0].ContentGeneration == 0) {
			t.Fatalf("%q became %+v", text, conditions)
		}
	})
}
