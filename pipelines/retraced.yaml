# Events in Retraced's shape, posted one at a time or as an array, to Elasticsearch as ECS.
version: 1
data_dir: "${DATA_DIR:-/var/lib/auditflow}"

sources:
  publisher: {type: http, listen: "0.0.0.0:8080", token: "${PUBLISHER_TOKEN}"}

stages:
  clean: {type: sanitize, inputs: [publisher]}
  scrub: {type: redact, inputs: [clean]}
  # A publisher's retry is a new request, so only its own id can tell.
  once: {type: dedupe, inputs: [scrub], by: [external_id], window: 1h}
  shape: {type: normalize, inputs: [once]}

sinks:
  search: {type: elasticsearch, inputs: [shape], url: "${ELASTICSEARCH_URL}", index: logs-audit-default, format: ecs}

tests:
  - name: an event arrives once, in the envelope
    given:
      publisher:
        - &event
          action: document.delete
          crud: d
          created: "2026-01-02T03:04:05Z"
          external_id: e1
          is_failure: true
          group: {id: g1}
          actor: {id: u1, name: "Al\nice"}
          target: {id: d1}
          component: docs
          fields: {password: hunter2}
        - *event
        - {action: page.view, crud: r, is_anonymous: true}
    expect:
      search:
        - {outcome: failure, tenant: g1, resource: d1, component: docs, subject: {id: u1, label: Alice}}
        - {outcome: null, subject: {type: anonymous}}
    absent: [hunter2]
