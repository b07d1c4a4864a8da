# Build from the root of the repository:
#   docker build -f cmd/lyrad/Dockerfile -t lyra .
ARG GO_IMAGE=docker.io/library/golang:1.26

FROM ${GO_IMAGE} AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
# With .git, from which -version gets the tag or the commit.
COPY . .
RUN CGO_ENABLED=0 go build -o /image/usr/local/bin/ ./cmd/lyrad ./cmd/lyra \
 && mkdir -p /image/var/lib && mkdir -m 1777 /image/tmp && mkdir -m 700 /data

FROM scratch
COPY --from=build /image/ /
COPY --from=build --chown=65532:65532 /data /var/lib/lyra
USER 65532:65532
# Settings are variables, so that the health check reads the same ones as the agent.
# Beyond loopback the agent needs users, from LYRA_CONFIG, or else LYRA_INSECURE=true.
ENV PATH=/usr/local/bin LYRA_DATA_DIR=/var/lib/lyra LYRA_BIND=0.0.0.0
VOLUME /var/lib/lyra
# HTTP, native, MQKS and TaskFlux, and then the cluster's.
EXPOSE 8477 8475 25000 2622 8476 8476/udp 8478
HEALTHCHECK --interval=10s --timeout=10s --start-period=5m CMD ["lyrad", "-health"]
ENTRYPOINT ["lyrad"]
