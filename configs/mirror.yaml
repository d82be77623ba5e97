# Keeps the global cell's /ls/global/master in this site's cell. Run two or more with the same settings:
#   chubbyd mirror --config configs/mirror.yaml

from: [global.example.org]
from-path: /ls/global/master
# For a source with TLS. CHUBBY_FROM_TOKEN may replace the certificate and key.
# from-ca: /etc/chubby/certs/global/ca.pem
# from-cert: /etc/chubby/certs/global/cert.pem
# from-key: /etc/chubby/certs/global/key.pem

cell: [192.0.2.1, 192.0.2.2, 192.0.2.3]
to-path: /ls/local/master
# For a cell with TLS:
# cell-ca: /etc/chubby/certs/mirror/ca.pem
# cell-cert: /etc/chubby/certs/mirror/cert.pem
# cell-key: /etc/chubby/certs/mirror/key.pem

# A mirror has no port but this. Each process on a machine needs its own.
host: 127.0.0.1
health-port: 7497
