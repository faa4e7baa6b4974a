# `docker compose up` shows the stand-in app's events, redacted. Put your own app in its place.
services:
  app:
    image: busybox:1.37
    init: true
    command:
      - sh
      - -c
      - while echo '{"audit":true,"action":"auth.login","password":"hunter2"}' >>/var/log/app/app.log; do sleep 5; done
    volumes: ["logs:/var/log/app"]
    # Compose stops a service before those that it depends on, so the app's last lines are read.
    depends_on:
      auditflow: {condition: service_healthy}

  auditflow:
    build: ../..
    image: auditflow:0.1.0
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    mem_limit: 192m
    stop_grace_period: 30s
    healthcheck:
      test: [CMD, auditflow, health, /etc/auditflow/pipeline.yaml]
      interval: 5s
    ports: ["127.0.0.1:9598:9598"]
    volumes:
      - ./pipeline.yaml:/etc/auditflow/pipeline.yaml:ro
      - logs:/var/log/app:ro
      - data:/var/lib/auditflow

volumes:
  logs:
  data:
