# Name lookup over gRPC, for the programs of one machine:
#   chubbyd names --config configs/names.yaml

cell: [192.0.2.1, 192.0.2.2, 192.0.2.3]
# For a cell with TLS:
# certs: /etc/chubby/certs/converter

host: 127.0.0.1
names-port: 7403

# Each process on a machine needs a health port of its own.
health-port: 7492
