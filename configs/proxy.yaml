# A caching proxy, with the certificates that 'chubbyctl certs' has made for converters:
#   chubbyd proxy --config configs/proxy.yaml

# The cell's replicas. In a lower tier, list the parent proxies instead, the same in every child.
cell: [192.0.2.1, 192.0.2.2, 192.0.2.3]
# standby: [192.0.2.13]

host: 127.0.0.1
port: 7400
# Outside loopback it needs TLS:
# certs: /etc/chubby/certs/converter

cache-bytes: 256MiB
# Past this the proxy is in emergency mode. Keep it below the limit of its container or unit.
memory-bytes: 2GiB

# Each process on a machine needs a health port of its own.
health-port: 7497
