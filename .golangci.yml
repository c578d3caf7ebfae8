version: "2"

run:
  build-tags: [packaging, guest]

linters:
  default: standard # errcheck, govet, ineffassign, staticcheck, unused
  enable:
    - asciicheck
    - bidichk
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errname
    - errorlint
    - gocheckcompilerdirectives
    - gocritic
    - gocyclo
    - intrange
    - makezero
    - misspell
    - nilerr
    - nilnesserr
    - nolintlint
    - reassign
    - revive
    - sloglint
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign
  settings:
    depguard: # Imports point one way, as docs/architecture.md shows. Tests may use the lab.
      rules:
        public:
          files: ["**/protocol/**", "**/flowtable/**", "**/marker/**", "**/endhost/**", "**/config/**", "!$test"]
          list-mode: lax
          allow: [acns/internal/sys]
          deny:
            - {pkg: acns/internal, desc: the public packages stand on their own}
        shared:
          files: ["**/internal/sys/**", "**/internal/status/**", "!$test"]
          list-mode: lax
          allow: [acns/internal/sys, acns/internal/status]
          deny:
            - {pkg: acns/internal, desc: what all programs share knows none of them}
        router:
          files: ["**/internal/router/**", "!$test"]
          list-mode: lax
          allow: [acns/internal/router, acns/internal/status$, acns/internal/sys]
          deny:
            - {pkg: acns/internal, desc: "the router knows neither the agent, the command line nor the lab"}
            - {pkg: acns/endhost, desc: the router needs nothing of the host}
        router-core:
          files: ["**/internal/router/*.go", "!**/internal/router/drivers.go", "!$test"]
          list-mode: lax
          deny:
            - {pkg: acns/internal/router/dataplane/nfqueue, desc: the router knows a dataplane only by its interface}
            - {pkg: acns/internal/router/dataplane/ebpf, desc: the router knows a dataplane only by its interface}
        agent:
          files: ["**/internal/agent/**", "!$test"]
          list-mode: lax
          allow: [acns/internal/agent, acns/internal/status$, acns/internal/sys]
          deny:
            - {pkg: acns/internal, desc: "the agent knows neither the router, the command line nor the lab"}
        daemons:
          files: ["**/internal/cli/**", "**/cmd/acnsd/**", "**/cmd/acns-agent/**", "!$test"]
          list-mode: lax
          deny:
            - {pkg: acns/internal/lab, desc: no daemon imports the lab}
    misspell:
      ignore-rules: [ect] # ECN-capable transport
    errcheck:
      check-type-assertions: true
    gocyclo:
      min-complexity: 25
    govet:
      enable: [nilness, unusedwrite]
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    # Close, Flush, Remove and printing may go unchecked. Code that writes a
    # file checks Close all the same.
    presets: [std-error-handling]

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
