# Run ./new-secrets first. docs/guides/deployment.md has the commands.
name: gibbs-monitor

x-tokens: &tokens
  GIBBS_MONITOR_READ_TOKEN: ${GIBBS_MONITOR_READ_TOKEN:?run deploy/new-secrets}
  GIBBS_MONITOR_WRITE_TOKEN: ${GIBBS_MONITOR_WRITE_TOKEN:?run deploy/new-secrets}

x-server: &server
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # The default --memory-events is about 2.5 GB.
  mem_limit: 4g

x-replica: &replica
  <<: *server
  profiles: [replicas]
  environment:
    <<: *tokens
    GIBBS_MONITOR_STORE: postgresql://gibbs@postgres:5432/gibbs
    PGPASSWORD: ${POSTGRES_PASSWORD:?run deploy/new-secrets}
  depends_on:
    postgres: {condition: service_healthy}

services:
  monitor:
    <<: *server
    environment: *tokens
    ports: ["${GIBBS_PUBLISH:-127.0.0.1}:50051:50051", "127.0.0.1:9464:9464"]
    volumes: ["runs:/data"]

  prometheus:
    image: prom/prometheus:v2.53.4
    restart: unless-stopped
    # Prometheus has no login, and holds every run's figures.
    ports: ["127.0.0.1:9090:9090"]
    secrets: [read-token]
    volumes:
      - ./prometheus/prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ./prometheus/alerts.yml:/etc/prometheus/alerts.yml:ro
      - ./prometheus/targets/${GIBBS_TARGETS:-monitor}.yml:/etc/prometheus/targets.yml:ro
      - prometheus:/prometheus

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?run deploy/new-secrets}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/gibbs-all-runs.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    ports: ["${GIBBS_PUBLISH:-127.0.0.1}:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    depends_on: [prometheus]

  postgres:
    image: postgres:15-bookworm
    profiles: [replicas]
    restart: unless-stopped
    environment:
      POSTGRES_USER: gibbs
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?run deploy/new-secrets}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      # Over TCP, since the image's first start runs a passing server on the socket alone.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=gibbs]
      interval: 5s
      retries: 12

  replica-1: *replica
  replica-2: *replica

  haproxy:
    image: haproxy:2.8
    profiles: [replicas]
    restart: unless-stopped
    environment:
      GIBBS_PROXY_LISTEN: 0.0.0.0:50052
      # Docker's own resolver.
      GIBBS_PROXY_DNS: 127.0.0.11:53
      GIBBS_REPLICA_1: replica-1:50051
      GIBBS_REPLICA_2: replica-2:50051
    ports: ["${GIBBS_PUBLISH:-127.0.0.1}:50052:50052"]
    volumes: ["./haproxy/haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro"]
    depends_on: [replica-1, replica-2]

secrets:
  read-token:
    environment: GIBBS_MONITOR_READ_TOKEN

volumes:
  runs:
  prometheus:
  grafana:
  postgres:
