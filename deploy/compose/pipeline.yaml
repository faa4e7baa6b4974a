version: 1
data_dir: /var/lib/auditflow
admin: {listen: "0.0.0.0:9598"}

sources:
  app: {type: file, paths: ["/var/log/app/*.log"]}

stages:
  clean: {type: sanitize, inputs: [app]}
  scrub: {type: redact, inputs: [clean]}

sinks:
  out: {type: stdout, inputs: [scrub]}
