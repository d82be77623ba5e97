version: v2
modules:
  - path: api/proto
  - path: core/internal/record
  - path: api/imports
