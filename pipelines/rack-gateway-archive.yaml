# Rack Gateway's audit trail for a fleet of replicas: PostgreSQL to query, Slack for what needs a person, and a sealed
# archive in a bucket with Object Lock. Check all replicas at once with `auditflow verify s3://BUCKET/rack-gateway`.
version: 1
data_dir: "${DATA_DIR:-/var/lib/auditflow}"

sources:
  # Its lines have no audit mark.
  gateway: {type: stdin, keep: {user_email: {exists: true}, ts: {exists: true}}}

stages:
  quiet:
    type: filter
    inputs: [gateway]
    drop: {path: {regex: '^/(api/v1/)?(health|healthz|ready)$|^/(app/)?(assets|static)/|^/favicon\.ico$'}}
  clean: {type: sanitize, inputs: [quiet]}
  split:
    type: route
    inputs: [clean]
    routes: {env: {command: {regex: '\benv[ :]+set\b'}}}
  # In `env set`, every value is a secret, whatever it is called.
  values:
    type: redact
    inputs: [split.env]
    patterns: ['(?:^|\s)["'']?[A-Za-z_][\w.-]*=(?<secret>(?:"(?:[^"\\]|\\.)*"|''[^'']*''|\\.|\S)+(?: +[^\s=-][^\s=]*(?: |$))*)']
  scrub: {type: redact, inputs: [split.other]}
  shape: {type: normalize, inputs: [values, scrub]}
  watch:
    type: route
    inputs: [shape]
    routes:
      denied: {$outcome: denied}
      access: {$action: {glob: ["user.*", "api_token.*", "role.*"]}, $outcome: success}
  denials: {type: threshold, inputs: [watch.denied], by: [$actor], count: 5, window: 5m}

sinks:
  db: {type: postgres, inputs: [shape], url: "${DATABASE_URL:-postgres://auditflow@db/audit}"}
  slack: {type: slack, inputs: [denials, watch.access], url: "${SLACK_URL}"}
  trail:
    type: archive
    inputs: [shape, denials]
    dir: "${ARCHIVE_DIR:-/var/lib/audit}"
    signing_key: "${SIGNING_KEY_FILE:-audit.pem}"
    anchor_interval: 1m
    retention: {period: 400d}
    s3:
      bucket: "${AUDIT_BUCKET:-audit-trail}"
      prefix: rack-gateway
      region: "${AWS_REGION:-us-east-1}"
      mode: compliance
      retain: 400d
      segments: true

tests:
  - name: no value of env set reaches the database or the archive
    given:
      gateway:
        - {ts: "2026-01-02T03:04:05Z", user_email: "al\t@example.com", action: env.set, status: success, command: "env set COLOR=teal --app web"}
    expect:
      db: [&set {subject.id: al@example.com, details.command: "env set COLOR=[REDACTED] --app web"}]
      trail: [*set]
      slack: []
  - name: health checks are left out, and a token in a query goes
    given:
      gateway:
        - {ts: "2026-01-02T03:04:05Z", user_email: "", method: GET, path: /api/v1/health, status: 200}
        - {ts: "2026-01-02T03:04:06Z", user_email: b@example.com, method: GET, path: /apps, status: 200, query_params: "token=hunter2"}
    expect:
      trail: [{details.query_params: "token=[REDACTED]"}]
  - name: five denials are one alert, and a new token is told at once
    given:
      gateway:
        - &no {ts: "2026-01-02T03:04:05Z", user_email: al@example.com, action: app.delete, status: denied}
        - *no
        - *no
        - *no
        - *no
        - {ts: "2026-01-02T03:04:06Z", user_email: bo@example.com, action: api_token.create, status: success}
    expect:
      slack: [{details.rule: denials}, {action: api_token.create}]
