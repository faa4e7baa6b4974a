# The API server's audit log, to Splunk as OCSF. For its webhook backend, use an `http` source instead.
version: 1
data_dir: "${DATA_DIR:-/var/lib/auditflow}"

sources:
  apiserver: {type: file, paths: [/var/log/kubernetes/audit/audit.log], keep: all}

stages:
  # A request is logged at each of its stages, and the first says nothing that the later ones do not.
  answered: {type: filter, inputs: [apiserver], drop: {stage: RequestReceived}}
  clean: {type: sanitize, inputs: [answered]}
  scrub: {type: redact, inputs: [clean]}
  shape: {type: normalize, inputs: [scrub]}

sinks:
  splunk: {type: splunk_hec, inputs: [shape], url: "${SPLUNK_URL}", token: "${SPLUNK_TOKEN}", format: ocsf}

tests:
  - name: a Secret's data goes, and who made it stays
    given:
      apiserver:
        - {auditID: a1, stage: RequestReceived, verb: create}
        - auditID: a1
          stage: ResponseComplete
          verb: create
          requestReceivedTimestamp: "2026-01-02T03:04:05.123456Z"
          user: {username: "system:serviceaccount:ci:de\nployer"}
          sourceIPs: [192.0.2.1, 192.0.2.7]
          objectRef: {resource: secrets, namespace: shop, name: db}
          responseStatus: {code: 403}
          requestObject: {data: {url: hunter2}}
    expect:
      splunk:
        - {action: secrets.create, outcome: denied, tenant: shop, sourceIp: 192.0.2.7, subject: {type: service_account, id: "system:serviceaccount:ci:deployer"}}
    absent: [hunter2]
