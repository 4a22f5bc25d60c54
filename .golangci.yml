version: "2"
linters:
  default: standard
  enable:
    - bidichk
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - exhaustive
    - gocritic
    - intrange
    - misspell
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign
  settings:
    depguard:
      rules:
        core:
          files: ["**/internal/core/**"]
          deny:
            - pkg: github.com/mercure/mercure/internal/transport
              desc: the core knows nothing of HTTP
            - pkg: github.com/mercure/mercure/internal/auth
              desc: the core is given a grant, and knows nothing of tokens
            - pkg: github.com/mercure/mercure/internal/presence
              desc: presence is built on the core
    exhaustive:
      default-signifies-exhaustive: true
    usestdlibvars:
      http-method: false
      http-status-code: false
    revive:
      rules:
        - name: exported
        - name: package-comments
        - name: context-as-argument
          arguments: [{allowTypesBefore: "*testing.T,testing.TB"}]
        - name: error-return
        - name: indent-error-flow
        - name: receiver-naming
        - name: unused-parameter
        - name: var-naming
  exclusions:
    rules:
      - linters: [errcheck] # a deferred clean-up
        source: "defer .*\\.(Close|RemoveAll)\\("
      - linters: [gocritic] # examples exit on errors, as a main would
        text: exitAfterDefer
formatters:
  enable: [gofmt]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
