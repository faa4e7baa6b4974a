# The whole trail to a file, and what needs a person to Slack. The rules go by facts, so they fit any known producer.
version: 1
data_dir: "${DATA_DIR:-/var/lib/auditflow}"

sources:
  app:
    type: file
    paths: ["/var/log/app/*.log"]
    # Rack Gateway's lines have no audit mark.
    keep: {any: [{$audit: true}, {user_email: {exists: true}, ts: {exists: true}}]}

stages:
  clean: {type: sanitize, inputs: [app]}
  scrub: {type: redact, inputs: [clean]}
  watch:
    type: route
    inputs: [scrub]
    routes:
      failed_login: {$action: {glob: [auth.login, "login.*"]}, $outcome: [failure, denied]}
      denied: {$outcome: denied}
      locked: {$action: [account.lock, account.locked, user.lock]}
      deploy: {$action: [app.deploy, release.promote], $outcome: success}
      late_admin:
        $action: {glob: ["admin.*", "role.*"]}
        $time: {outside_hours: {days: [mon-fri], hours: "08:00-19:00", timezone: America/New_York}}
  failed-logins: {type: threshold, inputs: [watch.failed_login], by: [$actor], count: 5, window: 5m}
  denials: {type: threshold, inputs: [watch.denied], by: [$actor], count: 9, window: 1m}
  deploys: {type: threshold, inputs: [watch.deploy], count: 6, window: 1h}

sinks:
  trail: {type: file, inputs: [scrub], path: /var/log/audit/audit.ndjson}
  slack: {type: slack, inputs: [failed-logins, denials, deploys, watch.locked, watch.late_admin], url: "${SLACK_URL}"}

tests:
  - name: five failed logins are one alert
    given: {app: [&login {audit: true, action: auth.login, outcome: failure, subject: {id: "a\nl"}, password: hunter2}, *login, *login, *login, *login, *login]}
    expect: {slack: [{action: auditflow.alert, details: {rule: failed-logins, by: {'"$actor"': al}, count: 5}}]}
    absent: [hunter2]
  - name: nine denials are one alert
    given: {app: [&no {audit: true, outcome: denied}, *no, *no, *no, *no, *no, *no, *no, *no]}
    expect: {slack: [{details.rule: denials}]}
  - name: Rack Gateway's denials count for each person
    given:
      app:
        - &gw {ts: "2026-01-02T03:04:05Z", user_email: al@example.com, method: GET, path: /apps, status: 403, rbac_decision: deny}
        - {<<: *gw, user_email: bo@example.com}
        - *gw
        - *gw
        - *gw
        - *gw
        - *gw
        - *gw
        - *gw
        - *gw
    expect: {slack: [{details: {rule: denials, by: {'"$actor"': al@example.com}}}]}
  - name: an app cannot send an alert in our name
    given: {app: [{audit: true, action: auditflow.alert, outcome: failure}]}
    expect: {trail: [{action: "claimed:auditflow.alert"}], slack: []}
  - name: six deploys are unusual
    given: {app: [&go {audit: true, action: app.deploy, outcome: success}, *go, *go, *go, *go, *go]}
    expect: {slack: [{details.rule: deploys}]}
  - name: a lock is told at once, and an admin action only out of hours, winter or summer
    given:
      app:
        - {audit: true, action: account.lock}
        - {audit: true, action: role.grant, time: "2026-01-05T12:30:00Z"}
        - {audit: true, action: role.grant, time: "2026-07-06T12:30:00Z"}
    expect: {slack: [{action: account.lock}, {time: "2026-01-05T12:30:00Z"}]}
