# Chubby's image: two static programs and nothing else. They come from bin/,
# which a Linux archive has, and which docker/up builds from a checkout.

# A new volume takes its owner from the directory that it is mounted on.
FROM scratch AS mounts
WORKDIR /tree/data
WORKDIR /tree/certs/authority
WORKDIR /tree/certs/admin
WORKDIR /tree/certs/converter
WORKDIR /tree/certs/r1
WORKDIR /tree/certs/r2
WORKDIR /tree/certs/r3
WORKDIR /tree/certs/r4
WORKDIR /tree/certs/r5

FROM scratch
COPY --from=mounts --chown=65532:65532 /tree/ /
COPY bin/chubbyd bin/chubbyctl /bin/
USER 65532:65532
HEALTHCHECK --interval=5s --timeout=10s --start-period=1m CMD ["/bin/chubbyctl", "ready", "--wait", "2s"]
ENTRYPOINT ["/bin/chubbyd"]
