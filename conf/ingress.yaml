# One NLB in front of every service in a cluster.
# Tag a service `host-header=api.example.com`, and its tasks get that host's traffic.

listeners:
  - address: 0.0.0.0:8080
    proxy_protocol: true # switch on PROXY v2 in the target group too
    scheme: https # the NLB terminates TLS

discovery:
  ecs: {clusters: [prod]}
  allowed_hosts: ["*.example.com"] # what tags may claim

routes:
  # Routes from the file stand beside those from tags.
  - host: example.com
    redirect: {to: "https://www.example.com{path}?{query}", status: 301}
