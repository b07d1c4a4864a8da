version: "2"
linters:
  default: standard
  enable:
    - bodyclose
    - depguard
    - errorlint
    - forbidigo
    - misspell
    - nolintlint
    - revive
    - unconvert
    - unparam
  exclusions:
    rules:
      - linters: [forbidigo]
        path-except: ^routing/([^/]+|internal/(exchange|bindings|backpressure)/.+)\.go$
  settings:
    # Where the exclusion above leaves it on, a mailbox may live anywhere.
    forbidigo:
      forbid:
        - pattern: ^actors\.Mailbox$
          msg: hold a handle.Mailbox
        - pattern: \.registry\.(Lookup|Owner|All)$
          msg: find mailboxes through handle.Finder
    revive:
      rules:
        - name: exported
        - name: package-comments
        - name: context-as-argument
          arguments: [{allowTypesBefore: "*testing.T,testing.TB"}]
        - name: error-strings
        - name: indent-error-flow
        - name: receiver-naming
        - name: unused-parameter
        - name: var-naming
    # What each folder may import: see docs/architecture.md.
    depguard:
      rules:
        mailbox:
          files: ["${config-path}/mailbox/**"]
          deny:
            - pkg: github.com/lyra-mq/lyra/actors
            - pkg: github.com/lyra-mq/lyra/routing
        actors:
          files: ["${config-path}/actors/**"]
          deny:
            - pkg: github.com/lyra-mq/lyra/routing
        front-ends:
          files: ["${config-path}/httpapi/**", "${config-path}/lineproto/**", "${config-path}/binproto/**", "!$test", "!**/*test/*.go"]
          deny:
            - pkg: github.com/lyra-mq/lyra/mailbox/store
            - pkg: github.com/asynkron/protoactor-go
        only-cmd-imports-front-ends:
          files: ["!${config-path}/cmd/**", "!${config-path}/httpapi/**", "!${config-path}/lineproto/**", "!${config-path}/binproto/**"]
          deny:
            - pkg: github.com/lyra-mq/lyra/httpapi
            - pkg: github.com/lyra-mq/lyra/lineproto
            - pkg: github.com/lyra-mq/lyra/binproto
formatters:
  enable:
    - gofmt
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
