FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN deploy/build-static /out/auditflow --release && strip /out/auditflow && mkdir /out/data

# The binary is static, and brings its own time zones and TLS roots.
FROM scratch
COPY --from=build /out/auditflow /usr/local/bin/auditflow
COPY --from=build --chown=65532:65532 /out/data /var/lib/auditflow
COPY deploy/compose/pipeline.yaml /etc/auditflow/pipeline.yaml
ENV PATH=/usr/local/bin
USER 65532:65532
WORKDIR /var/lib/auditflow
VOLUME /var/lib/auditflow
EXPOSE 9598
HEALTHCHECK --interval=30s --timeout=10s CMD ["auditflow", "health", "/etc/auditflow/pipeline.yaml"]
ENTRYPOINT ["auditflow"]
CMD ["run", "/etc/auditflow/pipeline.yaml"]
