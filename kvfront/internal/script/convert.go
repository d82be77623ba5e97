package script

import (
	"math"
	"strconv"
	"strings"

	lua "github.com/yuin/gopher-lua"

	"github.com/chubby/chubby/kvfront/internal/wire"
)

const (
	maxReplyDepth = 100
	// Lua shows a number with shownDigits, and Redis is sent one with exactDigits.
	shownDigits, exactDigits = 14, 17
)

func formatNumber(n lua.LNumber, digits int) string {
	text := strconv.FormatFloat(float64(n), 'g', digits, 64)
	return strings.ToLower(strings.TrimPrefix(text, "+"))
}

// toString is tostring without metamethods.
func toString(v lua.LValue) string {
	if n, ok := v.(lua.LNumber); ok {
		return formatNumber(n, shownDigits)
	}
	return v.String()
}

// field returns a table's string under a name.
func field(v lua.LValue, name string) (string, bool) {
	table, ok := v.(*lua.LTable)
	if !ok {
		return "", false
	}
	text, ok := table.RawGetString(name).(lua.LString)
	return string(text), ok
}

func tableWith(l *lua.LState, name string, v lua.LValue) *lua.LTable {
	table := l.CreateTable(0, 1)
	table.RawSetString(name, v)
	return table
}

// toReply converts what a script returns. It stops when room is negative, as a table may hold itself.
func (r *run) toReply(v lua.LValue, depth int, room *int) (reply wire.Reply) {
	switch v := v.(type) {
	case lua.LString:
		reply = wire.Bulk(string(v))
	case lua.LNumber:
		if reply = wire.Integer(int64(v)); !(math.Abs(float64(v)) < math.MaxInt64) {
			reply.Number = math.MinInt64
		}
	case lua.LBool:
		if reply = wire.Bit(bool(v)); r.resp3 {
			reply.Kind = wire.KindBoolean
		} else if !v {
			reply = wire.Null
		}
	case *lua.LTable:
		if depth == maxReplyDepth {
			*room = -1
		}
		reply = r.tableToReply(v, depth+1, room)
	}
	*room -= wire.Bulk(reply.Text).Size()
	return reply
}

func (r *run) tableToReply(table *lua.LTable, depth int, room *int) wire.Reply {
	if text, ok := field(table, "err"); ok {
		return wire.Error(text)
	}
	if text, ok := field(table, "ok"); ok {
		return wire.Status(text)
	}
	if n, ok := table.RawGetString("double").(lua.LNumber); ok {
		return wire.Reply{Kind: wire.KindDouble, Text: formatNumber(n, exactDigits)}
	}
	reply := wire.Array()
	add := func(v lua.LValue) { reply.Items = append(reply.Items, r.toReply(v, depth, room)) }
	members, isMap := table.RawGetString("map").(*lua.LTable)
	if isMap {
		reply.Kind = wire.KindMap
	} else if members, _ = table.RawGetString("set").(*lua.LTable); members != nil {
		reply.Kind = wire.KindSet
	} else {
		for i := 1; *room >= 0 && table.RawGetInt(i) != lua.LNil; i++ {
			add(table.RawGetInt(i))
		}
		return reply
	}
	for key, v := members.Next(lua.LNil); *room >= 0 && key != lua.LNil; key, v = members.Next(key) {
		if add(key); isMap {
			add(v)
		}
	}
	return reply
}

// toLua converts a command's reply.
func (r *run) toLua(l *lua.LState, reply wire.Reply) lua.LValue {
	switch reply.Kind {
	case wire.KindNull, wire.KindNullArray:
		if r.resp3 {
			return lua.LNil
		}
		return lua.LFalse
	case wire.KindStatus:
		return tableWith(l, "ok", lua.LString(reply.Text))
	case wire.KindError:
		return tableWith(l, "err", lua.LString(reply.Text))
	case wire.KindInteger:
		return lua.LNumber(reply.Number)
	case wire.KindBulk: // A part of a hash would keep all of it, which weigh cannot see.
		return lua.LString(strings.Clone(reply.Text))
	default:
	}
	if reply.Size() > maxMemory {
		r.stop(errMemory)
	}
	if reply.Kind == wire.KindMap && r.resp3 {
		members := l.NewTable()
		for i := 0; i < len(reply.Items); i += 2 {
			members.RawSet(r.toLua(l, reply.Items[i]), r.toLua(l, reply.Items[i+1]))
		}
		return tableWith(l, "map", members)
	}
	table := l.CreateTable(len(reply.Items), 0)
	for i, item := range reply.Items {
		table.RawSetInt(i+1, r.toLua(l, item))
	}
	return table
}
