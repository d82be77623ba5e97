package history

import (
	"path"
	"strconv"
)

// course is the changes of one directory, in the order of the log.
type course struct {
	// lastRead and lastListed have, for what a read or a listing can show, how many changes came before it was last true.
	lastRead   map[valueAt]int
	lastListed map[[2]uint64]int
	// wrote and deleted have the index of the change that did that to a value.
	wrote, deleted map[valueAt]int
	state          directory
	// notBefore has, for each change, the latest start of a call that saw the directory without it.
	notBefore []Time
}

func (c *course) note(name string) {
	for file, value := range c.state {
		c.lastRead[valueAt{FilePath(name, file), value}] = len(c.notBefore)
	}
	c.lastListed[c.state.checksums()] = len(c.notBefore)
}

func (l Log) courses() map[string]*course {
	courses := map[string]*course{}
	for _, change := range l {
		name := path.Dir(change.Path)
		file, err := strconv.ParseUint(path.Base(change.Path), 10, 1)
		if err != nil || !change.Written && !change.Deleted {
			continue
		}
		c := courses[name]
		if c == nil {
			c = &course{lastRead: map[valueAt]int{}, lastListed: map[[2]uint64]int{}, wrote: map[valueAt]int{}, deleted: map[valueAt]int{}}
			courses[name] = c
			c.note(name)
		}
		if change.Deleted {
			c.deleted[valueAt{change.Path, c.state[file]}] = len(c.notBefore)
		} else {
			c.wrote[valueAt{change.Path, change.Value}] = len(c.notBefore)
		}
		c.state[file], c.notBefore = change.Value, append(c.notBefore, 0)
		c.note(name)
	}
	return courses
}

// narrow starts each write no sooner than a read that the log puts before it. Without
// that, a dozen writes that wait for a dead cacher make the search try every order
// of them, at each of the thousands of reads that come meanwhile.
func (l Log) narrow(ops []Op) {
	courses := l.courses()
	for _, op := range ops {
		c := courses[op.Path]
		if c == nil || op.Outcome != OK || op.Kind != Read && op.Kind != List {
			continue
		}
		next, shown := c.lastRead[valueAt{op.Target(), op.Value}]
		if op.Kind == List {
			next, shown = c.lastListed[op.Checksums]
		}
		if shown && next < len(c.notBefore) {
			c.notBefore[next] = max(c.notBefore[next], op.Call)
		}
	}
	for _, c := range courses {
		for i := 1; i < len(c.notBefore); i++ {
			c.notBefore[i] = max(c.notBefore[i], c.notBefore[i-1])
		}
	}
	for i := range ops {
		op, c := &ops[i], courses[ops[i].Path]
		if c == nil || op.Outcome != OK {
			continue
		}
		delay := func(changes map[valueAt]int, at valueAt) {
			if index, logged := changes[at]; logged {
				op.Call = max(op.Call, min(c.notBefore[index], op.Return))
			}
		}
		for _, name := range op.Writes() {
			delay(c.wrote, valueAt{name, op.Value})
		}
		if op.Kind == Swap && op.Value == "" {
			delay(c.deleted, valueAt{op.Target(), op.Expected})
		}
	}
}
