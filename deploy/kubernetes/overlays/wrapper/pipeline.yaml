version: 1
data_dir: /var/lib/auditflow
admin: {listen: "0.0.0.0:9598"}
journal: {max_size: 512MiB}   # below the volume's sizeLimit, past which the pod is evicted
shutdown_timeout: 25s

sources:
  app: {type: stdin}   # with `-- CMD`, the app's stdout and stderr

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
