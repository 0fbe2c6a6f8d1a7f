FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN deploy/packaging/static.sh target/fenceline-static --release && cargo build --locked --release && strip target/release/fenceline

FROM debian:bookworm-slim
# Debian drops a version once it has a security update, so a pinned one would stop the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates libssl3 \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -m 1777 /run/fenceline
COPY --from=build /source/target/release/fenceline /usr/local/bin/fenceline
# For Git's hook, in an application's container that has other libraries.
COPY --from=build /source/target/fenceline-static /usr/local/bin/fenceline-static
# A number, so that the kubelet can tell that it is not root. Any other works too.
USER 65532:65532
ENTRYPOINT ["fenceline"]
