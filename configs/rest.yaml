# REST, behind a reverse proxy on the same machine:
#   chubbyd rest --config configs/rest.yaml

cell: [192.0.2.1, 192.0.2.2, 192.0.2.3]
# For a cell with TLS:
# certs: /etc/chubby/certs/converter

host: 127.0.0.1
rest-port: 7480

# A request whose Host header is a name, other than localhost, must match one of these.
rest-hosts: [chubby.example.org]

# Each process on a machine needs a health port of its own.
health-port: 7493
