# A Convox rack's signed webhooks in; a file, Slack and Discord out. Point a rack webhook at this port.
version: 1
data_dir: "${DATA_DIR:-/var/lib/auditflow}"

sources:
  rack: {type: http, listen: "0.0.0.0:8080", secret: "${CONVOX_WEBHOOK_KEY}", signature: convox}

stages:
  clean: {type: sanitize, inputs: [rack], preset: convox}
  scrub: {type: redact, inputs: [clean]}
  shape: {type: normalize, inputs: [scrub]}
  # Convox's own tools look for the actor at the top.
  named: {type: fields, inputs: [shape], set: {actor: "{{ $actor }}"}}
  # People hear how things ended, not that they began.
  ended: {type: filter, inputs: [named], keep: {outcome: {exists: true}}}

sinks:
  trail: {type: file, inputs: [named], path: /var/log/audit/convox.ndjson}
  slack: {type: slack, inputs: [ended], url: "${SLACK_URL}"}
  discord: {type: discord, inputs: [ended], url: "${DISCORD_URL}"}

tests:
  - name: the three kinds of actor
    given:
      rack:
        - {action: "app:create", status: success, timestamp: "2026-01-02T03:04:05Z", data: {actor: rack-password, app: web}}
        - {action: "release:promote", status: start, timestamp: "2026-01-02T03:04:06Z", data: {actor: system, app: web}}
        - {action: "app:budget:reset", status: error, timestamp: "2026-01-02T03:04:07Z", data: {ack_by: "al\n@example.com", message: "token=hunter2"}}
    expect:
      trail:
        - {actor: rack-password, subject.type: shared_credential, outcome: success, resource: web}
        - {subject.type: system, outcome: null, details.status: start}
        - {subject: {type: user, id: al@example.com}, outcome: failure}
      slack: [{action: "app:create"}, {action: "app:budget:reset"}]
    absent: [hunter2]
  - name: an actor at the top is the subject
    given: {rack: [{action: "app:delete", status: success, actor: al@example.com, data: {app: web}}]}
    expect: {trail: [{actor: al@example.com, subject: {type: user, id: al@example.com}}]}
