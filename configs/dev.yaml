# A whole cell for development:  chubbyd dev --config configs/dev.yaml
# The keys are the flags that `chubbyd dev --help` lists. These are the default ports.

data: ~/.local/state/chubby/dev
host: 127.0.0.1

port: 7400        # the Chubby protocol
peer-port: 7401   # unused by a lone replica, but opened
names-port: 7403
dns-port: 7453
rest-port: 7480
resp-port: 7479
memcache-port: 7411
health-port: 7490 # /healthz, /readyz and /metrics

domain: chubby.internal
log-level: info
