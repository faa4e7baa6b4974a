version: 1
data_dir: /var/lib/auditflow
admin: {listen: "127.0.0.1:9598"}

sources:
  app: {type: file, paths: ["/var/log/app/*.log"]}

stages:
  clean: {type: sanitize, inputs: [app]}
  scrub: {type: redact, inputs: [clean]}

sinks:
  out: {type: file, inputs: [scrub], path: /var/log/auditflow/audit.ndjson, rotate: {every: 1d, compress: true}}
