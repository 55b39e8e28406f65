# From the repository's root: docker build --file deploy/Dockerfile --tag gibbs-monitor:0.2.0 .
FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml README.md LICENSE ./
COPY proto proto
COPY monitor_service monitor_service
COPY sampler_adapters sampler_adapters
RUN python -m venv /opt/gibbs && /opt/gibbs/bin/pip install --no-cache-dir ".[postgres]"

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --user-group --no-create-home gibbs && install -d -o gibbs -g gibbs /data
COPY --from=build /opt/gibbs /opt/gibbs
ENV PATH=/opt/gibbs/bin:$PATH
# These addresses are beyond loopback, so the server refuses to start until it is given a token.
ENV GIBBS_MONITOR_LISTEN=0.0.0.0:50051
ENV GIBBS_MONITOR_HTTP=0.0.0.0:9464
ENV GIBBS_MONITOR_STORE=/data/runs.db
ENV GIBBS_MONITOR_LOG_FORMAT=json
ENV GIBBS_MONITOR_OPEN_HEALTH=1
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
WORKDIR /data
EXPOSE 50051 9464
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s \
  CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1:9464'); c.request('GET', '/healthz'); assert c.getresponse().status == 200"]
ENTRYPOINT ["gibbs-monitor"]
CMD ["serve"]
