# podman build --format docker -t lrdstream .     (the OCI format would drop the health check)
ARG BASE=python:3.12-slim
FROM ${BASE}

COPY pyproject.toml README.md LICENSE /src/
COPY lrdstream /src/lrdstream
RUN python3 -m venv /opt/lrdstream && /opt/lrdstream/bin/pip install --no-cache-dir /src && rm -r /src \
    && useradd --system --uid 10001 lrdstream && install -d -o lrdstream /var/cache/lrdstream
ENV PATH=/opt/lrdstream/bin:$PATH NUMBA_CACHE_DIR=/var/cache/lrdstream
# Compiled code is kept for one kind of processor. This one suits any machine of the image's architecture.
ENV NUMBA_CPU_NAME=generic
USER 10001
RUN lrdstream compile

EXPOSE 9753
# A daemon with a token answers 401, which also shows that it is alive; 503 is a failure.
HEALTHCHECK --interval=30s --start-period=30s CMD ["python3", "-c", "import http.client, sys; \
c = http.client.HTTPConnection('127.0.0.1', 9753, timeout=5); c.request('GET', '/healthz'); \
sys.exit(c.getresponse().status not in (200, 401))"]
ENTRYPOINT ["lrdstream"]
CMD ["run"]
