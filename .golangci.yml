version: "2"

run:
  timeout: 15m

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - gocritic
    - gosec
    - misspell
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign

  settings:
    # What each folder may import; docs/architecture.md has the table. Tests may
    # import anything. The longest matching prefix decides.
    depguard:
      rules:
        etcd:
          files: ["$all", "!$test", "!**/core/store/**", "!${config-path}/e2e/**"]
          deny:
            - pkg: go.etcd.io
              desc: only core/store imports etcd
        api:
          list-mode: lax
          files: ["${config-path}/api/**", "!$test"]
          allow:
            - github.com/chubby/chubby/api
          deny:
            - pkg: github.com/chubby/chubby
              desc: api imports nothing of ours
        internal:
          list-mode: lax
          files: ["${config-path}/internal/**", "!$test"]
          allow:
            - github.com/chubby/chubby/api
            - github.com/chubby/chubby/internal
          deny:
            - pkg: github.com/chubby/chubby
              desc: internal imports only api
        core:
          list-mode: lax
          files: ["${config-path}/core/**", "!$test"]
          allow:
            - github.com/chubby/chubby/api
            - github.com/chubby/chubby/core
            - github.com/chubby/chubby/internal
          deny:
            - pkg: github.com/chubby/chubby
              desc: core imports only api and internal
        chubbytest:
          list-mode: lax
          files: ["${config-path}/chubbytest/**", "!$test"]
          allow:
            - github.com/chubby/chubby/api
            - github.com/chubby/chubby/client
            - github.com/chubby/chubby/core
            - github.com/chubby/chubby/internal
          deny:
            - pkg: github.com/chubby/chubby
              desc: chubbytest imports only core, client, api and internal
        # Every other folder, so that a new one starts out restricted. A folder's
        # own packages are under its internal/, which Go keeps from the others.
        clients:
          list-mode: lax
          files:
            - $all
            - "!$test"
            - "!${config-path}/api/**"
            - "!${config-path}/internal/**"
            - "!${config-path}/core/**"
            - "!${config-path}/chubbytest/**"
            - "!${config-path}/chubbyd/**"
            - "!${config-path}/e2e/**"
          allow:
            - github.com/chubby/chubby/api
            - github.com/chubby/chubby/client
            - github.com/chubby/chubby/internal
            - github.com/chubby/chubby/chubbyctl/internal
            - github.com/chubby/chubby/dnsfront/internal
            - github.com/chubby/chubby/kvfront/internal
            - github.com/chubby/chubby/namefront/internal
            - github.com/chubby/chubby/proxy/internal
            - github.com/chubby/chubby/restfront/internal
          deny:
            - pkg: github.com/chubby/chubby
              desc: the library, the converters and chubbyctl import only client, api and internal
    gosec:
      excludes:
        - G104 # errcheck covers unchecked errors
        - G115 # fires on every conversion between integer types
    misspell:
      locale: UK
      # Others' spellings: Go's, HTTP's and a library's.
      ignore-rules: [canceled, authorization, unauthorized, marshaling, unmarshaling, marshaled, humanize]
    nolintlint:
      require-explanation: true
      require-specific: true

  exclusions:
    generated: strict
    presets: [std-error-handling]
    rules:
      # Tests run programs, read files and draw seeded random numbers by design.
      - path: (_test\.go$|^e2e/)
        linters: [gosec]

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
