# From the top of the repository: docker build -f deploy/Dockerfile -t mbsrelay:0.1.0 .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked && strip target/release/mbsrelay && mkdir /state

FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /source/target/release/mbsrelay /usr/bin/mbsrelay
COPY --from=build --chown=65532:65532 /state /var/lib/mbsrelay
COPY deploy/config/device.toml /etc/mbsrelay/mbsrelay.toml
USER 65532:65532
ENTRYPOINT ["/usr/bin/mbsrelay"]
CMD ["run", "--config", "/etc/mbsrelay/mbsrelay.toml"]
