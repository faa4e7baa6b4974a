# API calls with their headers and bodies. Bodies are redacted first and cut afterwards.
version: 1
data_dir: "${DATA_DIR:-/var/lib/auditflow}"

sources:
  app: {type: file, paths: ["/var/log/app/*.log"]}

stages:
  clean: {type: sanitize, inputs: [app]}
  scrub: {type: redact, inputs: [clean]}
  bodies:
    type: capture
    inputs: [scrub]
    max_size: 16KiB
    overrides:
      - {when: {request.path: {glob: "/search*"}}, max_size: 16B}
      - {when: {request.path: {glob: "/files/*"}}, skip: true}
  stamp:
    type: fields
    inputs: [bodies]
    rename: {SourceNode: sourceNode}   # as .NET spells it
    set: {pod: "${POD_NAME:-unknown}"}
    default: {sourceNode: unknown}

sinks:
  trail: {type: file, inputs: [stamp], path: /var/log/audit/api.ndjson, rotate: {size: 100MiB, compress: true, keep: 20}}

tests:
  - name: bodies are cut or skipped, and headers stay
    given:
      app:
        - {audit: true, actor: "a\nb", sourceNode: n1, request: {path: /search, headers: {accept: "*/*", authorization: hunter2}, body: "0123456789abcdefghij"}}
        - {audit: true, request: {path: /files/1, headers: {accept: "*/*"}, body: private}}
    expect:
      trail:
        - {actor: ab, sourceNode: n1, request: {body: 0123456789abcdef, headers: {accept: "*/*"}}, _truncated: [request.body]}
        - {sourceNode: unknown, request: {body: null, headers: {accept: "*/*"}}, _omitted: [request.body]}
    absent: [hunter2, private]
  - name: .NET's names are understood
    given: {app: [{Audit: true, OccurredAtUtc: "2026-01-02T03:04:05", Action: Call, ExecutionId: e1, SourceNode: n1}]}
    expect: {trail: [{$time: "2026-01-02T03:04:05.000Z", $action: Call, $execution_id: e1, $source_node: n1}]}
