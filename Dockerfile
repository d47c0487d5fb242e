# The forward proxy. See docs/proxy.md.
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --release --example forward-proxy --features proxy,redis-tls

FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /source/target/release/examples/forward-proxy /usr/local/bin/
USER nobody
# Nothing outside the container can reach its loopback address.
ENV QUOTA_PROXY_BIND=0.0.0.0
EXPOSE 8080
ENTRYPOINT ["forward-proxy"]
