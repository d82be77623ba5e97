package naming

import (
	"encoding/json"
	"errors"
	"math"
	"strconv"
	"strings"
)

// parseJSON reads field by field, because json.Unmarshal would take "HOST" for
// "host" and silently keep the last of two.
func parseJSON(text string) (Instance, error) {
	object := strings.TrimSpace(text)
	if object[0] != '{' {
		return Instance{}, invalid("JSON must be one object with nothing before it, but this starts with %.20q", object)
	}
	if syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal([]byte(object), new(json.RawMessage))); ok {
		line := strings.Count(text[:len(text)-len(object)+max(int(syntax.Offset)-1, 0)], "\n") + 1
		return Instance{}, invalid("line %d is not valid JSON: %v", line, syntax)
	}
	var instance Instance
	if err := eachField([]byte(object), instance.setField); err != nil {
		return Instance{}, err
	}
	if instance.Host == "" {
		return Instance{}, invalid(`the field "host" is missing`)
	}
	return instance, nil
}

// eachField calls visit for the fields of an object that is known to be valid JSON.
func eachField(object json.RawMessage, visit func(key string, value json.RawMessage) error) error {
	decoder := json.NewDecoder(strings.NewReader(string(object)))
	_, err := decoder.Token()
	seen := map[string]bool{}
	for err == nil && decoder.More() {
		var token json.Token
		var value json.RawMessage
		if token, err = decoder.Token(); err == nil {
			err = decoder.Decode(&value)
		}
		if err != nil {
			return invalid("not valid JSON: %v", err)
		}
		key, _ := token.(string)
		if seen[key] {
			return invalid("the field %.100q appears twice", key)
		}
		seen[key] = true
		err = visit(key, value)
	}
	return err
}

// setField takes null, which many encoders write for an absent value, as absent.
func (i *Instance) setField(key string, value json.RawMessage) (err error) {
	switch key {
	case "host":
		var host string
		if json.Unmarshal(value, &host) != nil {
			return invalid(`"host" must be a string`)
		}
		if address, err := ParseAddress(host); err == nil && address.Port != 0 {
			return invalid(`"host" %.100q has a port, which belongs in "port"`, host)
		}
		i.Host, err = parseHost(strings.TrimSpace(host))
	case "port":
		i.Port, err = parseNumber(key, value)
	case "priority":
		i.Priority, err = parseNumber(key, value)
	case "weight":
		i.Weight, err = parseNumber(key, value)
	case "meta":
		i.Meta, err = parseMeta(value)
	case "while_locked":
		if json.Unmarshal(value, &i.WhileLocked) != nil {
			return invalid(`"while_locked" must be true or false`)
		}
	default:
		return invalid("unknown field %.100q; the fields are host, port, priority, weight, meta and while_locked", key)
	}
	return err
}

func parseNumber(key string, value json.RawMessage) (uint16, error) {
	if string(value) == "null" {
		return 0, nil
	}
	// Some encoders write every number with a point, as in 80.0.
	n, err := strconv.ParseFloat(string(value), 64)
	if err != nil || n < 0 || n > math.MaxUint16 || n != math.Trunc(n) {
		return 0, invalid("%q must be a whole number from 0 to 65535, without quotes", key)
	}
	return uint16(n), nil
}

func parseMeta(object json.RawMessage) (map[string]string, error) {
	if string(object) == "null" {
		return nil, nil
	}
	if object[0] != '{' {
		return nil, invalid(`"meta" must be an object whose values are strings`)
	}
	var meta map[string]string
	size := 0
	err := eachField(object, func(key string, raw json.RawMessage) error {
		var value string
		if raw[0] != '"' || json.Unmarshal(raw, &value) != nil {
			return invalid(`"meta": the value of %.100q must be a string, in quotes`, key)
		}
		switch size += len(key) + len(value); {
		case key == "" || strings.Contains(key, "="):
			return invalid(`"meta": the key %.100q is empty or has "=", so it cannot be served as key=value`, key)
		case len(meta) == MaxMetaEntries:
			return invalid(`"meta" has more than the limit of %d entries`, MaxMetaEntries)
		case size > MaxMetaBytes:
			return invalid(`"meta" is larger than the limit of %d bytes`, MaxMetaBytes)
		case meta == nil:
			meta = map[string]string{}
		}
		meta[key] = value
		return nil
	})
	return meta, err
}
