// Protogen compiles the .proto files and runs the code generators on them, as
// protoc would, but needs only Go. It is run at the top of the checkout, by
// .ci/generate, and writes into the folder that is its argument.
package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/bufbuild/protocompile"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protodesc"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/pluginpb"
)

const (
	inModule = "module=github.com/chubby/chubby"
	// imports has files that are only imported, and get no code.
	imports = "api/imports"
)

var sources = []string{"api/proto", "core/internal/record"}

type plugin struct {
	command []string
	options string
}

var plugins = []plugin{
	{[]string{"protoc-gen-go"}, inModule},
	{[]string{"protoc-gen-go-grpc"}, inModule},
	{[]string{"protoc-gen-grpc-gateway"}, inModule},
	{[]string{"go", "run", "./restfront/internal/protoc-gen-openapi"}, ""},
}

func main() {
	if len(os.Args) != 2 {
		fmt.Fprintln(os.Stderr, "usage: protogen FOLDER")
		os.Exit(2)
	}
	if err := generate(os.Args[1]); err != nil {
		fmt.Fprintln(os.Stderr, "protogen:", err)
		os.Exit(1)
	}
}

func generate(folder string) error {
	request, err := compile()
	if err != nil {
		return err
	}
	for _, p := range plugins {
		if err := p.run(request, folder); err != nil {
			return fmt.Errorf("%s: %w", p.command[len(p.command)-1], err)
		}
	}
	return nil
}

func compile() (*pluginpb.CodeGeneratorRequest, error) {
	request := &pluginpb.CodeGeneratorRequest{}
	for _, source := range sources {
		if err := fs.WalkDir(os.DirFS(source), ".", func(path string, _ fs.DirEntry, err error) error {
			if filepath.Ext(path) == ".proto" {
				request.FileToGenerate = append(request.FileToGenerate, path)
			}
			return err
		}); err != nil {
			return nil, fmt.Errorf("%s: %w", source, err)
		}
	}
	compiler := protocompile.Compiler{
		Resolver:       protocompile.WithStandardImports(&protocompile.SourceResolver{ImportPaths: append(sources, imports)}),
		SourceInfoMode: protocompile.SourceInfoStandard,
	}
	files, err := compiler.Compile(context.Background(), request.FileToGenerate...)
	if err != nil {
		return nil, err
	}
	// A generator needs each file once, after all that it imports.
	added := map[string]bool{}
	var add func(protoreflect.FileDescriptor)
	add = func(file protoreflect.FileDescriptor) {
		if added[file.Path()] {
			return
		}
		added[file.Path()] = true
		for i := range file.Imports().Len() {
			add(file.Imports().Get(i).FileDescriptor)
		}
		request.ProtoFile = append(request.ProtoFile, protodesc.ToFileDescriptorProto(file))
	}
	for _, file := range files {
		add(file)
	}
	return request, nil
}

func (p plugin) run(request *pluginpb.CodeGeneratorRequest, folder string) error {
	request.Parameter = &p.options
	input, err := proto.Marshal(request)
	if err != nil {
		return err
	}
	command := exec.Command(p.command[0], p.command[1:]...)
	command.Stdin, command.Stderr = bytes.NewReader(input), os.Stderr
	output, err := command.Output()
	if err != nil {
		return err
	}
	var response pluginpb.CodeGeneratorResponse
	if err := proto.Unmarshal(output, &response); err != nil {
		return err
	}
	if response.Error != nil {
		return errors.New(response.GetError())
	}
	for _, file := range response.GetFile() {
		path := filepath.Join(folder, file.GetName())
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return err
		}
		if err := os.WriteFile(path, []byte(file.GetContent()), 0o644); err != nil {
			return err
		}
	}
	return nil
}
