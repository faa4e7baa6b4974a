# Rack Gateway's action and request lines, to PostgreSQL and CloudWatch. Neither kind has `audit: true`.
version: 1
data_dir: "${DATA_DIR:-/var/lib/auditflow}"

sources:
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

sinks:
  db: {type: postgres, inputs: [shape], url: "${DATABASE_URL:-postgres://auditflow@db/audit}"}
  aws: {type: cloudwatch, inputs: [shape], group: /audit/rack-gateway, stream: "${HOSTNAME:-gateway}", region: "${AWS_REGION:-us-east-1}"}

tests:
  - name: every value of env set goes
    given:
      gateway:
        - {ts: "2026-01-02T03:04:05Z", user_email: "al\t@example.com", action: env.set, status: success, command: "env set COLOR=teal NOTE='a b' --app web"}
    expect:
      db: [{subject: {type: user, id: al@example.com}, details.command: "env set COLOR=[REDACTED] NOTE=[REDACTED] --app web"}]
  - name: health checks and assets are left out, and a refusal is not
    given:
      gateway:
        - {ts: "2026-01-02T03:04:05Z", user_email: "", method: GET, path: /api/v1/health, status: 200}
        - {ts: "2026-01-02T03:04:05Z", user_email: "", method: GET, path: /app/assets/main.js, status: 200}
        - {ts: "2026-01-02T03:04:06Z", user_email: b@example.com, method: GET, path: /apps, status: 403, request_id: r1, query_params: "token=hunter2&page=2"}
    expect:
      aws: [{outcome: denied, requestId: r1, details.query_params: "token=[REDACTED]&page=2"}]
