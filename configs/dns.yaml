# The DNS bridge:  chubbyd dns --config configs/dns.yaml
# It keeps no state, so run as many as you need.

cell: [192.0.2.1, 192.0.2.2, 192.0.2.3]
# For a cell with TLS:
# certs: /etc/chubby/certs/converter

# DNS only reads, and may listen outside loopback without "insecure".
host: 192.0.2.53
dns-port: 53

domain: chubby.internal
ttl: 5s

# Each process on a machine needs a health port of its own.
health-port: 7491
