# ai-workbench, wrapped: auditflow run pipelines/ai-workbench.yaml -- node dist/root.js
# It logs JSON only with NODE_ENV=production, and a log level above info hides its audit events.
version: 1
data_dir: "${DATA_DIR:-/var/lib/auditflow}"

sources:
  app: {type: stdin}

stages:
  clean: {type: sanitize, inputs: [app]}
  scrub: {type: redact, inputs: [clean]}
  # Of the app's `details`, only these are meant for the trail, whatever a later release adds there.
  trim:
    type: fields
    inputs: [scrub]
    allow:
      - details.keyId
      - details.knowledgeBaseId
      - details.documentId
      - details.agentId
      - details.templateId
      - details.jobId
      - details.jobKind
      - details.toolName
      - details.principalId
      - details.scheme
      - details.reason
      - details.label
    default: {component: ai-workbench}
  shape: {type: normalize, inputs: [trim]}
  # Some error lines have `audit: true` and no action. They are marked, and kept.
  check: {type: contract, inputs: [shape], required: [action, outcome]}

sinks:
  trail: {type: file, inputs: [check], path: /var/log/audit/ai-workbench.ndjson}

tests:
  - name: an event gets the envelope, and only its known details
    given:
      app:
        - '{"level":30,"time":1767323045000,"msg":"request completed"}'
        - '{"level":30,"time":1767323045000,"audit":true,"action":"api_key.create","outcome":"success","requestId":"r1","workspaceId":"w1","subject":{"type":"oidc","id":"s1","label":"al\u202eice"},"details":{"keyId":"k1","label":"token=hunter2","prompt":"private"}}'
    expect:
      trail:
        - {time: "2026-01-02T03:04:05Z", tenant: w1, component: ai-workbench, subject: {type: oidc, label: alice}, details.keyId: k1}
    absent: [hunter2, private]
  - name: what was acted on stays
    given:
      app:
        - {audit: true, action: document.delete, outcome: success, details: &acted_on {knowledgeBaseId: kb1, documentId: d1}}
        - {audit: true, action: agent.create, outcome: success, details: &agent {agentId: a1, templateId: t1, principalId: p1}}
        - {audit: true, action: mcp.invoke, outcome: success, details: &job {jobId: j1, jobKind: ingest, toolName: search}}
    expect: {trail: [{details: *acted_on}, {details: *agent}, {details: *job}]}
  - name: an error with no action is marked
    given: {app: ['{"level":50,"audit":true,"subject":null,"msg":"failed to seed"}']}
    expect: {trail: [{outcome: null, details.msg: failed to seed, _invalid: ["`action` is missing", "`outcome` is missing"]}]}
