# Reads the sample log beside this file and prints its audit events, cleaned and redacted.
# Run it from the top of the checkout: auditflow run pipelines/quickstart.yaml --once
version: 1

# In memory, nothing is remembered, so every run reads the sample from its start.
# Remove this line for real use: positions and undelivered events then survive a restart.
journal: {storage: memory}

sources:
  app: {type: file, paths: [pipelines/sample.log]}

stages:
  clean: {type: sanitize, inputs: [app]}
  scrub: {type: redact, inputs: [clean]}

sinks:
  out: {type: stdout, inputs: [scrub]}

tests:
  - name: a password and a hidden character go
    given: {app: ['{"audit":true,"actor":"ad\u200bmin","password":"hunter2"}', 'Server listening']}
    expect: {out: [{actor: admin, password: "[REDACTED]"}]}
