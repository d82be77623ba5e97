# One replica of three:  chubbyd replica --config configs/replica.yaml
# The other two differ only in name and host.

name: r1
host: 192.0.2.1
data: /var/lib/chubby

# The cell's name and members are the same on every replica, and are fixed when
# the cell first starts. A port here is the peer port, 7401 by default.
cell-name: prod
members:
  - r1=192.0.2.1
  - r2=192.0.2.2
  - r3=192.0.2.3

# Whoever reaches the ports can read and change everything. Outside loopback,
# chubbyd starts only if you accept that.
insecure: true

# Writes that would store more than this are refused.
quota-bytes: 2GiB

log-format: json
