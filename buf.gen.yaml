version: v2
plugins:
  - local: protoc-gen-go
    out: .
    opt: module=github.com/chubby/chubby
  - local: protoc-gen-go-grpc
    out: .
    opt: module=github.com/chubby/chubby
  - local: protoc-gen-grpc-gateway
    out: .
    opt: module=github.com/chubby/chubby
  - local: [go, run, ./restfront/internal/protoc-gen-openapi]
    out: .
inputs:
  - directory: api/proto
  - directory: core/internal/record
