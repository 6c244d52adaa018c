# By default this builds the image of every pod but the profiler's. `--target profiler` builds that.
# BASE must be Debian 12 or later. With Debian 12, a TLS handshake costs five times as much.
ARG BASE=debian:trixie-slim
ARG GO_BASE=golang:1.26-trixie

FROM ${BASE} AS runtime
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates python3 \
    && rm -rf /var/lib/apt/lists/*

FROM runtime AS build
RUN apt-get update && apt-get install --yes --no-install-recommends gcc python3-dev python3-venv
# For a network that intercepts TLS: the path of a CA bundle mounted into the build.
ARG PIP_CERT=/etc/ssl/certs/ca-certificates.crt
WORKDIR /src
# The dependencies first, so that a change of source does not install them again.
COPY pyproject.toml constraints.txt ./
RUN python3 -m venv /opt/fleettrace \
    && python3 -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' > requirements.txt \
    && /opt/fleettrace/bin/pip install --no-cache-dir -c constraints.txt -r requirements.txt
COPY . .
RUN /opt/fleettrace/bin/pip install --no-cache-dir --no-deps .

FROM runtime AS main
COPY --from=build /opt/fleettrace /opt/fleettrace
ENV PATH=/opt/fleettrace/bin:$PATH
USER 65532:65532
ENTRYPOINT ["fleettrace"]

# go.mod pins the OpenTelemetry eBPF profiler, whose module carries its compiled BPF programs.
FROM ${GO_BASE} AS ebpf
WORKDIR /src
COPY agents/profiler/ebpf .
RUN CGO_ENABLED=0 /usr/local/go/bin/go build -trimpath -ldflags="-s -w" -o /fleettrace-ebpf .

FROM main AS profiler
COPY --from=ebpf /fleettrace-ebpf /opt/fleettrace/bin/

FROM main
