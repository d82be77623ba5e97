package main

import (
	"strings"

	"google.golang.org/protobuf/compiler/protogen"
	"google.golang.org/protobuf/reflect/protoreflect"
)

func text(comments protogen.CommentSet) string {
	return strings.Join(strings.Fields(string(comments.Leading)), " ")
}

// described adds a comment, except to a reference, which may have nothing beside it.
func described(o object, comments protogen.CommentSet) object {
	if comment := text(comments); comment != "" && o["$ref"] == nil {
		o["description"] = comment
	}
	return o
}

// reference adds a message's schema to the document, and returns a reference to it.
func (d *document) reference(message *protogen.Message) object {
	name := string(message.Desc.Name())
	if other := d.messages["chubby.rest.v1."+name]; other != nil && other != message {
		name = "Protocol" + name
	}
	if d.schemas[name] == nil {
		d.schemas[name] = object{} // In case it contains itself.
		d.schemas[name] = described(d.record(message.Fields), message.Comments)
	}
	return object{"$ref": "#/components/schemas/" + name}
}

func (d *document) record(fields []*protogen.Field) object {
	properties := object{}
	for _, field := range fields {
		var schema object
		switch {
		case field.Desc.IsMap():
			schema = object{"type": "object", "additionalProperties": d.value(field.Message.Fields[1])}
		case field.Desc.IsList():
			schema = object{"type": "array", "items": d.value(field)}
		default:
			schema = d.value(field)
		}
		properties[field.Desc.JSONName()] = described(schema, field.Comments)
	}
	return object{"type": "object", "properties": properties, "additionalProperties": false}
}

// value follows protobuf's mapping to JSON.
func (d *document) value(field *protogen.Field) object {
	switch field.Desc.Kind() {
	case protoreflect.MessageKind:
		return d.reference(field.Message)
	case protoreflect.EnumKind:
		var names []protoreflect.Name
		for _, value := range field.Enum.Values {
			names = append(names, value.Desc.Name())
		}
		return object{"type": "string", "enum": names}
	case protoreflect.BoolKind:
		return object{"type": "boolean"}
	case protoreflect.StringKind:
		return object{"type": "string"}
	case protoreflect.BytesKind:
		return object{"type": "string", "format": "byte"}
	case protoreflect.Uint32Kind:
		return object{"type": "integer", "format": "int64", "minimum": 0}
	case protoreflect.Int64Kind:
		return object{"type": "string", "format": "int64", "pattern": "^-?[0-9]+$"}
	case protoreflect.Uint64Kind, protoreflect.Fixed64Kind:
		return object{"type": "string", "format": "uint64", "pattern": "^[0-9]+$"}
	default:
		panic("no schema for the field " + field.Desc.FullName())
	}
}
