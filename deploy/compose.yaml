# Passthrough on a laptop, with no AWS account:
#
#   export BERTHGATE_FORWARD=https://api.example.com
#   docker compose -f deploy/compose.yaml up --build --wait
#   curl http://127.0.0.1:8080/
#   docker compose -f deploy/compose.yaml exec berthgate berthgate routes
#
# A server on the laptop itself is http://host.docker.internal:PORT.
name: berthgate

services:
  berthgate:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    environment:
      BERTHGATE_FORWARD: ${BERTHGATE_FORWARD:?set it to the URL that gets the traffic}
    ports:
      - 127.0.0.1:8080:8080
      # For /metrics. Calls through a published port do not come from loopback, so the dashboard needs admin.token.
      - 127.0.0.1:9090:9090
    extra_hosts:
      - host.docker.internal:host-gateway
    # SIGTERM would first wait for a load balancer to let go, and there is none here.
    stop_signal: SIGINT
    stop_grace_period: 30s
    read_only: true
    # The image's TMPDIR. A tmpfs would keep large request bodies in memory.
    volumes: [/scratch]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
