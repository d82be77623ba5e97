# A cell of five replicas, two proxies and every converter, with TLS.
#
#   docker/up                            builds the image, starts them all and waits
#   docker compose run --rm ctl status   runs chubbyctl as admin
#   docker compose down [--volumes]      stops them [and deletes data and keys]
#
# Ports are published on loopback only. docs/operations.md has the rest.

x-container: &container
  image: ${IMAGE:-chubby}
  pull_policy: never
  user: "65532:65532"
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # The name of a stopped container would otherwise be looked up outside, where another might answer.
  dns: 127.0.0.1
  dns_search: .
  dns_opt: ["timeout:1", "attempts:1"]
  logging:
    driver: json-file
    options: {max-size: 20m, max-file: "5"}

# The image has the health check: chubbyctl ready.
x-server: &server
  <<: *container
  restart: unless-stopped
  stop_grace_period: 40s
  depends_on:
    certs: {condition: service_completed_successfully}

x-replica: &replica
  <<: *server
  networks: [cell]
  environment:
    CHUBBY_HOST: 0.0.0.0
    CHUBBY_DATA: /data
    CHUBBY_MEMBERS: &members r1=r1,r2=r2,r3=r3,r4=r4,r5=r5

x-front: &front
  <<: *server
  networks: [cell, edge]
  volumes: ["converter-certs:/certs/converter:ro"]
  environment: &front-environment
    CHUBBY_HOST: 0.0.0.0
    CHUBBY_CELL: &replicas r1,r2,r3,r4,r5
    CHUBBY_CERTS: /certs/converter

services:
  # Makes the certificates on the first start. No other container has the CAs' keys.
  certs:
    <<: *container
    build: {context: ., dockerfile: docker/Dockerfile}
    entrypoint: [/bin/chubbyctl, certs]
    command: [new, /certs, --if-missing, --members, *members, --converters, "proxy1,proxy2,names,rest,resp,memcache"]
    network_mode: none
    healthcheck: {disable: true}
    volumes:
      - authority:/certs/authority
      - admin-certs:/certs/admin
      - converter-certs:/certs/converter
      - r1-certs:/certs/r1
      - r2-certs:/certs/r2
      - r3-certs:/certs/r3
      - r4-certs:/certs/r4
      - r5-certs:/certs/r5

  r1:
    <<: *replica
    hostname: r1
    command: replica --name r1 --certs /certs/r1
    volumes: ["r1-data:/data", "r1-certs:/certs/r1:ro"]
  r2:
    <<: *replica
    hostname: r2
    command: replica --name r2 --certs /certs/r2
    volumes: ["r2-data:/data", "r2-certs:/certs/r2:ro"]
  r3:
    <<: *replica
    hostname: r3
    command: replica --name r3 --certs /certs/r3
    volumes: ["r3-data:/data", "r3-certs:/certs/r3:ro"]
  r4:
    <<: *replica
    hostname: r4
    command: replica --name r4 --certs /certs/r4
    volumes: ["r4-data:/data", "r4-certs:/certs/r4:ro"]
  r5:
    <<: *replica
    hostname: r5
    command: replica --name r5 --certs /certs/r5
    volumes: ["r5-data:/data", "r5-certs:/certs/r5:ro"]

  proxy1:
    <<: *front
    hostname: proxy1
    command: proxy
    ports: ["127.0.0.1:${PROXY1_PORT:-7400}:7400"]
  proxy2:
    <<: *front
    hostname: proxy2
    command: proxy
    ports: ["127.0.0.1:${PROXY2_PORT:-7402}:7400"]

  dns:
    <<: *front
    hostname: dns
    command: dns
    ports: ["127.0.0.1:${DNS_PORT:-7453}:7453/udp", "127.0.0.1:${DNS_PORT:-7453}:7453/tcp"]
  names:
    <<: *front
    hostname: names
    command: names
    ports: ["127.0.0.1:${NAMES_PORT:-7403}:7403"]
  rest:
    <<: *front
    hostname: rest
    command: rest --rest-hosts rest
    ports: ["127.0.0.1:${REST_PORT:-7480}:7480"]
  resp:
    <<: *front
    hostname: resp
    command: resp
    ports: ["127.0.0.1:${RESP_PORT:-7479}:7479"]
  memcache:
    <<: *front
    hostname: memcache
    command: memcache
    ports: ["127.0.0.1:${MEMCACHE_PORT:-7411}:7411"]
    environment:
      <<: *front-environment
      # Every memcached client acts as this token's user. Without one, each is refused.
      CHUBBY_MEMCACHE_TOKEN: ${CHUBBY_MEMCACHE_TOKEN:-}

  ctl:
    <<: *container
    profiles: [tools]
    entrypoint: [/bin/chubbyctl]
    networks: [cell]
    healthcheck: {disable: true}
    volumes: ["admin-certs:/certs/admin:ro"]
    environment:
      CHUBBY_CELL: *replicas
      CHUBBY_CERTS: /certs/admin

networks:
  # The replicas are on this one alone, which has no way out.
  cell: {internal: true}
  edge: {}

volumes:
  authority: {}
  admin-certs: {}
  converter-certs: {}
  r1-certs: {}
  r2-certs: {}
  r3-certs: {}
  r4-certs: {}
  r5-certs: {}
  r1-data: {}
  r2-data: {}
  r3-data: {}
  r4-data: {}
  r5-data: {}
