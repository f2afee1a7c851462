# From the repository's root: docker build -f deploy/Dockerfile -t berthgate .
# Both base images exist for linux/amd64 and linux/arm64. Build each on its own kind of machine, as emulation is slow.

FROM rust:1.95-slim-trixie AS build
# Debian withdraws a version when it ships a fix, so a pin would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends cmake g++ make \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /build
COPY Cargo.toml Cargo.lock ./
COPY src src
ARG TARGETARCH
# The mounts keep compiled dependencies between builds. Cargo goes by file times, which COPY preserves, so
# without the `touch` older sources would pass for compiled. No default features leaves the demo out.
RUN --mount=type=cache,id=berthgate-registry-${TARGETARCH},target=/usr/local/cargo/registry,sharing=locked \
    --mount=type=cache,id=berthgate-target-${TARGETARCH},target=/build/target,sharing=locked \
    find src -type f -exec touch {} + \
    && cargo build --release --locked --no-default-features \
    && cp target/release/berthgate /berthgate \
    && mkdir /scratch

# glibc, libgcc and CA roots, with no shell. Its Debian release must be the build stage's.
FROM gcr.io/distroless/cc-debian13:nonroot
LABEL org.opencontainers.image.title="berthgate" \
      org.opencontainers.image.description="A load balancer for Amazon ECS" \
      org.opencontainers.image.licenses="MIT OR Apache-2.0"
# Large request bodies are buffered here. On ECS a mount belongs to root, unless its path is a VOLUME of the image:
# then it takes this directory's owner.
COPY --from=build --chown=65532:65532 /scratch /scratch
VOLUME ["/scratch"]
ENV TMPDIR=/scratch
COPY --from=build /berthgate /usr/local/bin/berthgate
# A number, so that a runtime can tell that it is not root without reading /etc/passwd.
USER 65532:65532
EXPOSE 8080 9090
# Readiness can wait 15 s for a failing source. ECS ignores this check and uses the task definition's.
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s --retries=3 \
    CMD ["/usr/local/bin/berthgate", "healthcheck"]
ENTRYPOINT ["/usr/local/bin/berthgate"]
CMD ["run"]
