# The Redis protocol, for the programs of one machine:
#   chubbyd resp --config configs/resp.yaml

cell: [192.0.2.1, 192.0.2.2, 192.0.2.3]
# For a cell with TLS:
# certs: /etc/chubby/certs/converter

host: 127.0.0.1
resp-port: 7479

# Each process on a machine needs a health port of its own.
health-port: 7494
