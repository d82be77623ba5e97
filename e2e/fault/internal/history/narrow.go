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
	// notBefore has, for each change, a time at which it had not been made.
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

// changesOf returns the indices of the changes that a call has made.
func (c *course) changesOf(op Op) (indices []int) {
	for _, name := range op.Writes() {
		if index, logged := c.wrote[valueAt{name, op.Value}]; logged {
			indices = append(indices, index)
		}
	}
	if index, logged := c.deleted[valueAt{op.Target(), op.Expected}]; logged && op.Kind == Swap && op.Value == "" {
		indices = append(indices, index)
	}
	return indices
}

// precedes returns the index of a change that cannot have come before the call began.
func (c *course) precedes(op Op) (index int, known bool) {
	switch own := c.changesOf(op); {
	case len(own) > 0:
		return own[0], true
	case op.Kind == List:
		index, known = c.lastListed[op.Checksums]
	case op.Kind == Read:
		index, known = c.lastRead[valueAt{op.Target(), op.Value}]
	}
	return index, known && index < len(c.notBefore)
}

// narrow starts each write just after all calls that the log puts before it, which is the order
// in which the search tries them. Otherwise a dozen writes that wait for a dead cacher
// make it try every order of them, at each of the thousands of reads that come meanwhile.
func (l Log) narrow(ops []Op) {
	courses := l.courses()
	each := func(visit func(*course, *Op)) {
		for i := range ops {
			if c := courses[ops[i].Path]; c != nil && ops[i].Outcome == OK {
				visit(c, &ops[i])
			}
		}
	}
	each(func(c *course, op *Op) {
		if index, known := c.precedes(*op); known {
			c.notBefore[index] = max(c.notBefore[index], op.Call)
		}
	})
	for _, c := range courses {
		var latest Time
		for i, start := range c.notBefore {
			latest = max(latest, start) + 1
			c.notBefore[i] = latest
		}
	}
	each(func(c *course, op *Op) {
		for _, index := range c.changesOf(*op) {
			op.Call = max(op.Call, min(c.notBefore[index], op.Return))
		}
	})
}
