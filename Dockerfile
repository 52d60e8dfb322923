# See docs/installing.md for running this image, and for allowing io_uring in it.
FROM rust:1-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends libhwloc-dev libssl-dev libudev-dev
WORKDIR /source
COPY . .
RUN cargo build --release --locked --bin percore

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends libhwloc15 libssl3 libudev1 \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 999 -g 999 /data
COPY --from=build /source/target/release/percore /usr/local/bin/percore
USER 999:999
WORKDIR /data
VOLUME /data
EXPOSE 6379
ENTRYPOINT ["percore"]
