// Command protoc-gen-openapi writes the converter's OpenAPI 3 document from the
// package chubby.rest.v1. The gateway's own generator cannot describe the routes
// that carry raw bytes or a stream.
package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"google.golang.org/genproto/googleapis/api/annotations"
	"google.golang.org/protobuf/compiler/protogen"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/pluginpb"

	"github.com/chubby/chubby/api/restv1"
)

const jsonMedia = "application/json"

// object is a JSON object. Its keys are written in order, so the output is stable.
type object = map[string]any

type document struct {
	messages map[string]*protogen.Message
	paths    map[string]object
	schemas  object
}

func main() {
	protogen.Options{}.Run(func(plugin *protogen.Plugin) error {
		plugin.SupportedFeatures = uint64(pluginpb.CodeGeneratorResponse_FEATURE_PROTO3_OPTIONAL)
		d := &document{messages: map[string]*protogen.Message{}, paths: map[string]object{}, schemas: object{}}
		for _, file := range plugin.Files {
			for _, message := range file.Messages {
				d.messages[string(message.Desc.FullName())] = message
			}
		}
		for _, file := range plugin.Files {
			if file.Generate && file.Desc.Package() == "chubby.rest.v1" {
				d.addFile(file)
			}
		}
		if len(d.paths) == 0 {
			return nil
		}
		encoder := json.NewEncoder(plugin.NewGeneratedFile("restfront/openapi.json", ""))
		encoder.SetIndent("", " ")
		return encoder.Encode(d.whole())
	})
}

func (d *document) whole() object {
	failure := object{"description": "An error. Its kind is stable.", "content": object{jsonMedia: object{"schema": d.reference(d.messages["chubby.rest.v1.Error"])}}}
	key := object{
		"name": "Idempotency-Key", "in": "header", "schema": object{"type": "string", "minLength": 1, "maxLength": 255},
		"description": "A change that is sent again with the same key within five minutes takes effect once, at any converter.",
	}
	return object{
		"openapi":  "3.0.3",
		"info":     object{"title": "Chubby", "version": "1", "description": "Files, locks and service names in a Chubby cell. 64-bit numbers are strings, and bytes are base64."},
		"paths":    d.paths,
		"security": []object{{}, {"token": []string{}}},
		"components": object{
			"schemas":         d.schemas,
			"responses":       object{"Error": failure},
			"parameters":      object{"IdempotencyKey": key},
			"securitySchemes": object{"token": object{"type": "http", "scheme": "bearer"}},
		},
	}
}

func (d *document) addFile(file *protogen.File) {
	for _, message := range file.Messages {
		if route, _ := proto.GetExtension(message.Desc.Options(), restv1.E_Route).(*restv1.Route); route != nil {
			d.add(route, message.GoIdent.GoName, message.Comments, message, false)
		}
	}
	for _, service := range file.Services {
		for _, method := range service.Methods {
			rule, _ := proto.GetExtension(method.Desc.Options(), annotations.E_Http).(*annotations.HttpRule)
			pattern := rule.ProtoReflect().WhichOneof(rule.ProtoReflect().Descriptor().Oneofs().ByName("pattern"))
			route := &restv1.Route{
				Method: strings.ToUpper(string(pattern.Name())), Pattern: rule.ProtoReflect().Get(pattern).String(),
				Answers: []*restv1.Answer{{Status: http.StatusOK, Description: "Done.", Message: string(method.Output.Desc.FullName())}},
			}
			d.add(route, method.GoName, method.Comments, method.Input, rule.GetBody() != "")
		}
	}
}

// add describes a route. With jsonBody, the fields that are not in the URL's path are the body.
func (d *document) add(route *restv1.Route, name string, comments protogen.CommentSet, input *protogen.Message, jsonBody bool) {
	operation := object{"operationId": name, "summary": text(comments), "responses": d.responses(route)}
	parameters := []object{}
	var body []*protogen.Field
	for _, field := range input.Fields {
		parameter := object{"name": field.Desc.JSONName(), "in": "query"}
		switch header, _ := proto.GetExtension(field.Desc.Options(), restv1.E_Header).(string); {
		case strings.Contains(route.GetPattern(), fmt.Sprintf("{%s}", field.Desc.Name())):
			parameter["in"], parameter["required"] = "path", true
		case header != "":
			parameter["in"], parameter["name"] = "header", header
		case jsonBody:
			body = append(body, field)
			continue
		case field.Desc.Kind() == protoreflect.BytesKind:
			operation["requestBody"] = object{"content": object{"application/octet-stream": object{"schema": object{"type": "string", "format": "binary"}}}}
			continue
		}
		parameter["schema"] = d.value(field)
		parameters = append(parameters, described(parameter, field.Comments))
	}
	if jsonBody {
		operation["requestBody"] = object{"content": object{jsonMedia: object{"schema": d.record(body)}}}
	}
	if route.GetMethod() != http.MethodGet {
		parameters = append(parameters, object{"$ref": "#/components/parameters/IdempotencyKey"})
	}
	operation["parameters"] = parameters
	if d.paths[route.GetPattern()] == nil {
		d.paths[route.GetPattern()] = object{}
	}
	d.paths[route.GetPattern()][strings.ToLower(route.GetMethod())] = operation
}

func (d *document) responses(route *restv1.Route) object {
	all := object{"default": object{"$ref": "#/components/responses/Error"}}
	for _, answer := range route.GetAnswers() {
		response := object{"description": answer.GetDescription()}
		switch media := cmp.Or(answer.GetMedia(), jsonMedia); {
		case answer.GetMessage() != "":
			response["content"] = object{media: object{"schema": d.reference(d.messages[answer.GetMessage()])}}
		case answer.GetMedia() == jsonMedia:
			response["content"] = object{media: object{"schema": object{"type": "object"}}}
		case answer.GetMedia() != "":
			response["content"] = object{media: object{"schema": object{"type": "string", "format": "binary"}}}
		}
		if answer.GetEtag() {
			response["headers"] = object{"ETag": object{"required": true, "schema": object{"type": "string"}}}
		}
		all[strconv.Itoa(int(answer.GetStatus()))] = response
	}
	return all
}
