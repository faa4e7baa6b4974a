version: 1
data_dir: /var/lib/auditflow
admin: {listen: "0.0.0.0:9598"}
journal: {max_size: 1GiB}
shutdown_timeout: 25s

sources:
  app:
    type: file
    paths: ["/var/log/pods/*/*/*.log"]
    exclude: ["/var/log/pods/*/auditflow/*"]   # our own
    framing: cri
    pod_metadata: true

stages:
  clean: {type: sanitize, inputs: [app]}
  scrub: {type: redact, inputs: [clean]}

sinks:
  siem:
    type: webhook
    inputs: [scrub]
    url: "${file:/etc/auditflow-secrets/url:-https://siem.invalid/audit}"
    headers: {authorization: "Bearer ${file:/etc/auditflow-secrets/token:-}"}
    batch: {format: ndjson}
