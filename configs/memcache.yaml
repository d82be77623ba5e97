# memcached's text protocol, for the programs of one machine:
#   CHUBBY_MEMCACHE_TOKEN=... chubbyd memcache --config configs/memcache.yaml
# Whoever reaches the port has the rights of that token's user.

cell: [192.0.2.1, 192.0.2.2, 192.0.2.3]
# For a cell with TLS:
# certs: /etc/chubby/certs/converter

host: 127.0.0.1
memcache-port: 7411

# Each process on a machine needs a health port of its own.
health-port: 7495
