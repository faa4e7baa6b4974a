# The first tier: beside the app. Secrets are gone before anything reaches the broker.
version: 1
data_dir: "${DATA_DIR:-/var/lib/auditflow}"
admin: {listen: "0.0.0.0:9598"}

sources:
  app: {type: file, paths: ["/var/log/app/*.log"]}

stages:
  clean: {type: sanitize, inputs: [app]}
  scrub: {type: redact, inputs: [clean]}

sinks:
  bus:
    type: kafka
    inputs: [scrub]
    brokers: ["${KAFKA_BROKER:-kafka:9092}"]
    topic: audit
    # One actor's events stay in order, on one partition, and so on one replica of the second tier.
    key: "{{ subject.id }}"

tests:
  - name: the broker gets clean events
    given: {app: ['{"audit":true,"subject":{"id":"a\u200bb"},"token":"hunter2"}']}
    expect: {bus: [{subject.id: ab}]}
    absent: [hunter2]
