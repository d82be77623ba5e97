package script

import (
	"context"
	"reflect"
	"runtime/metrics"
	"time"

	lua "github.com/yuin/gopher-lua"

	"github.com/chubby/chubby/api"
)

const (
	// maxMemory bounds what a script keeps, and maxString each string that it makes.
	maxMemory = 16 << 20
	maxString = 1 << 20
	// checkEvery instructions the meter looks at the clock and the allocator. It is
	// small because one instruction can take maxMemory, by filling a gap in an array.
	checkEvery = 8
	// weighEvery bytes that the whole process allocates, the script is weighed.
	weighEvery = 8 << 20
	// slowCall is a command that must have waited for the cell.
	slowCall = 10 * time.Millisecond
)

// An array that long is over maxMemory anyway. The default lets t[6e7] = 1 take a gigabyte.
func init() { lua.MaxArrayIndex = maxMemory / 16 }

var errMemory = api.Errorf(api.ErrTooLarge, "the script was stopped and wrote nothing: it used over %d MiB of memory", maxMemory>>20)

var stoppedChannel = func() chan struct{} {
	c := make(chan struct{})
	close(c)
	return c
}()

// meter stops a script at its limits. It poses as the interpreter's context,
// since asking that for Done is the only thing done before every instruction.
type meter struct {
	context.Context
	state    *lua.LState
	limit    time.Duration
	deadline time.Time
	steps    int

	allocated [1]metrics.Sample
	weighAt   uint64
	// stopped, once set, makes every instruction fail, so pcall cannot carry on.
	stopped error
}

func newMeter(ctx context.Context, l *lua.LState, limit time.Duration) *meter {
	m := &meter{Context: ctx, state: l, limit: limit, deadline: time.Now().Add(limit)}
	m.allocated[0].Name = "/gc/heap/allocs:bytes"
	m.weighAt = m.processAllocated() + weighEvery
	return m
}

func (m *meter) Err() error { return m.stopped }

func (m *meter) Done() <-chan struct{} {
	if m.steps++; m.steps%checkEvery == 0 && m.stopped == nil {
		m.stopped = m.exceeded()
	}
	if m.stopped != nil {
		return stoppedChannel
	}
	return nil
}

// check is for a library function that has been at work for a while.
func (m *meter) check() {
	if err := m.exceeded(); err != nil {
		m.stop(err)
	}
}

// stop does not return.
func (m *meter) stop(err error) {
	m.stopped = err
	m.state.RaiseError("the script was stopped")
}

// admit stops the script unless it may make a string of this size.
func (m *meter) admit(size int) {
	if size > maxString {
		m.stop(api.Errorf(api.ErrTooLarge, "the script was stopped and wrote nothing: it made a string of over %d MiB", maxString>>20))
	}
}

// excuse gives back the time of a command that began at start and waited.
func (m *meter) excuse(start time.Time) {
	if took := time.Since(start); took > slowCall {
		m.deadline = m.deadline.Add(took)
	}
}

func (m *meter) exceeded() error {
	if time.Until(m.deadline) < 0 {
		return api.Errorf(api.ErrOverLimit, "the script was stopped and wrote nothing: it ran for over %v", m.limit)
	}
	if m.Context.Err() != nil {
		return api.Errorf(api.ErrUnavailable, "the script was stopped and wrote nothing: its command ran out of time")
	}
	if m.processAllocated() < m.weighAt {
		return nil
	}
	if weigh(m.state) > maxMemory {
		return errMemory
	}
	m.weighAt = m.processAllocated() + weighEvery
	return nil
}

func (m *meter) processAllocated() uint64 {
	metrics.Read(m.allocated[:])
	return m.allocated[0].Value.Uint64()
}

var (
	valueType = reflect.TypeFor[lua.LValue]()
	protoType = reflect.TypeFor[*lua.FunctionProto]()
)

// scale adds up the memory that an interpreter can reach. It goes by
// reflection, since what takes the room, such as an array's gaps, is not exported.
type scale struct {
	bytes   int
	seen    map[uintptr]bool
	pending []reflect.Value
}

// weigh returns about how much memory an interpreter keeps, or any amount over maxMemory.
func weigh(l *lua.LState) int {
	s := &scale{seen: map[uintptr]bool{}}
	for s.add(reflect.ValueOf(l)); len(s.pending) > 0 && s.bytes <= maxMemory; {
		next := s.pending[len(s.pending)-1]
		s.pending = s.pending[:len(s.pending)-1]
		s.add(next)
	}
	return s.bytes
}

func (s *scale) first(v reflect.Value) bool {
	at := uintptr(v.UnsafePointer())
	if at == 0 || s.seen[at] {
		return false
	}
	s.seen[at] = true
	return true
}

// add counts what v refers to. Its own bytes have been counted.
func (s *scale) add(v reflect.Value) {
	const boxed, mapBase, perEntry, shortString = 16, 1024, 64, 64
	switch v.Kind() {
	case reflect.Pointer:
		if v.Type() != protoType && s.first(v) {
			s.bytes += int(v.Type().Elem().Size())
			s.pending = append(s.pending, v.Elem())
		}
	case reflect.Interface: // The other interfaces lead out of the interpreter.
		if v.Type() == valueType && !v.IsNil() {
			s.bytes += boxed
			s.add(v.Elem())
		}
	case reflect.String:
		if v.Len() < shortString || s.first(v) {
			s.bytes += v.Len()
		}
	case reflect.Slice:
		s.bytes += v.Cap() * int(v.Type().Elem().Size())
		for i := 0; i < v.Len() && s.bytes <= maxMemory; i++ {
			s.add(v.Index(i))
		}
	case reflect.Map:
		if s.first(v) {
			s.bytes += mapBase + perEntry*v.Len()
			for entry := v.MapRange(); s.bytes <= maxMemory && entry.Next(); {
				s.add(entry.Key())
				s.add(entry.Value())
			}
		}
	case reflect.Struct:
		for i := range v.NumField() {
			s.add(v.Field(i))
		}
	default:
	}
}
