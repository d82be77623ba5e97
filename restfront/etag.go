package restfront

import (
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

// etag names a file's contents. The instance keeps a file that is deleted and
// created again from ever having an earlier tag.
func etag(stat client.Stat) string {
	tag := strconv.AppendUint(append(make([]byte, 0, 48), '"'), stat.Instance, 10)
	return string(append(strconv.AppendUint(append(tag, '-'), stat.ContentGeneration, 10), '"'))
}

// parseETag is the inverse of etag. It never gives a zero, which in a condition would match anything.
func parseETag(tag string) (stat client.Stat, ok bool) {
	instance, generation, _ := strings.Cut(strings.Trim(tag, `"`), "-")
	stat.Instance, _ = strconv.ParseUint(instance, 10, 64)
	stat.ContentGeneration, _ = strconv.ParseUint(generation, 10, 64)
	return stat, stat.Instance != 0 && stat.ContentGeneration != 0 && etag(stat) == tag
}

// tagList is the value of If-Match or If-None-Match: "*" alone, or tags as they
// were written. It is nil if the header is absent.
type tagList []string

func (l tagList) any() bool { return len(l) == 1 && l[0] == "*" }

// parseTagList follows RFC 9110, sections 8.8.3 and 13.1.
func parseTagList(name string, values []string) (tagList, error) {
	if values == nil {
		return nil, nil
	}
	text := strings.Join(values, ",")
	if text == "*" {
		return tagList{"*"}, nil
	}
	var list tagList
	for rest := strings.TrimLeft(text, " \t,"); rest != "" || list == nil; rest = strings.TrimLeft(rest, " \t,") {
		opened, quoted := strings.CutPrefix(strings.TrimPrefix(rest, "W/"), `"`)
		_, after, closed := strings.Cut(opened, `"`)
		if next := strings.TrimLeft(after, " \t"); !quoted || !closed || next != "" && next[0] != ',' {
			return nil, api.Errorf(api.ErrInvalid, "%s is %.100q, and must be * or an ETag as it was given, with its double quotes", name, text)
		}
		list, rest = append(list, rest[:len(rest)-len(after)]), after
	}
	return list, nil
}

// preconditions are a request's If-Match and If-None-Match.
type preconditions struct{ match, noneMatch tagList }

func readPreconditions(header http.Header) (p preconditions, err error) {
	if p.match, err = parseTagList(ifMatch, header[ifMatch]); err != nil {
		return p, err
	}
	p.noneMatch, err = parseTagList(ifNoneMatch, header[ifNoneMatch])
	return p, err
}

// matchHolds and noneMatchHolds take the current tag, or "" for a file that does not exist.
func (p preconditions) matchHolds(tag string) bool {
	return p.match == nil || tag != "" && (p.match.any() || slices.Contains(p.match, tag))
}

// noneMatchHolds compares weakly: proxies that compress mark our tags as weak.
func (p preconditions) noneMatchHolds(tag string) bool {
	return tag == "" || !p.noneMatch.any() && !slices.Contains(p.noneMatch, tag) && !slices.Contains(p.noneMatch, "W/"+tag)
}

// direct returns the preconditions as a Commit's, if it can state them without knowing the file's state.
func (p preconditions) direct(path string) (conditions []client.Condition, ok bool) {
	switch {
	case p.match == nil && p.noneMatch == nil:
		return nil, true
	case p.match == nil && p.noneMatch.any():
		return []client.Condition{{Path: path, Absent: true}}, true
	case p.noneMatch != nil || len(p.match) != 1:
		return nil, false
	case p.match.any():
		return []client.Condition{{Path: path}}, true
	}
	stat, ok := parseETag(p.match[0])
	return []client.Condition{unchanged(path, stat)}, ok
}

func unchanged(path string, stat client.Stat) client.Condition {
	return client.Condition{Path: path, Instance: stat.Instance, ContentGeneration: stat.ContentGeneration}
}

func preconditionFailed(header, path string) error {
	return api.Errorf(api.ErrConditionFailed, "%s does not hold for %q", header, path)
}
