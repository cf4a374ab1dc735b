# From the repository's root: docker build --file deploy/Dockerfile --tag parp-node .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    cargo build --release --locked --package parp-node

FROM debian:bookworm-slim
# The certificates are for a backend on https, and curl is for the health check.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 9595 parp \
    && useradd --uid 9595 --gid parp --home-dir /var/lib/parp --shell /usr/sbin/nologin parp \
    && install --directory --owner parp --group parp --mode 700 /var/lib/parp
COPY --from=build /src/target/release/parp-node /usr/local/bin/
COPY LICENSE-APACHE LICENSE-MIT /usr/share/doc/parp/

USER 9595:9595
ENV PARP_NODE_CONFIG=/etc/parp/node.toml \
    PARP_DATA_DIR=/var/lib/parp
VOLUME /var/lib/parp
# The status port is not here: it binds 127.0.0.1, so it cannot be published.
EXPOSE 9595/tcp 9595/udp 9596/tcp
HEALTHCHECK --start-period=2m \
    CMD ["sh", "-c", "curl --silent --show-error --fail-with-body http://127.0.0.1:${PARP_STATUS_PORT:-9597}/health || exit 1"]
ENTRYPOINT ["parp-node"]
CMD ["run"]
