# One replica of three:  chubbyd replica --config configs/replica.yaml
# The other two differ only in name and host.

name: r1
host: 192.0.2.1
data: /var/lib/chubby

# The cell's name and its first members are the same on every replica; later,
# `chubbyctl member` changes them. A port here is the peer port, 7401 by default.
cell-name: prod
members:
  - r1=192.0.2.1
  - r2=192.0.2.2
  - r3=192.0.2.3

# In a cell of several partitions: this replica's, and where clients reach each.
# partition: 0
# partitions: [0=p0.chubby.example.org, 1=p1.chubby.example.org, 2=p2.chubby.example.org]

# Without TLS, whoever reaches the ports can read and change everything. For
# production, give this replica's folder from `chubbyctl certs new` instead:
#   certs: /etc/chubby/certs/r1
insecure: true

# Writes that would store more than this are refused.
quota-bytes: 2GiB

# Scheduled backups, which the master writes. It may also be a directory.
# backup-to: s3://backups/chubby?region=eu-west-2
# backup-every: 1h
# backup-keep: 48

# Replace a replica that has been down this long with a spare that this name lists.
# replace-from: chubby.example.org
# replace-after: 2h

log-format: json
# audit-log: /var/log/chubby/audit.log
