# Every option. Each top-level key may be left out.
# Values can come from the environment, as `admin.address` does here.

threads: 2 # default: the CPUs that the container may use
express: true # false: requests without a body go through pingora-proxy
decode_paths: false # true: %2F is a slash, as in nginx
max_connections: 20000 # past this, requests get 503; default: what the descriptor limit allows
resolvers: ["127.0.0.1:53"] # default: the system's
access_log: stdout # or none, or a path
state: s3://my-bucket/berthgate # or a directory: what replicas share and restarts keep
sticky_secret: ssm:/berthgate/sticky # a secret is text, ssm:/name, secretsmanager:NAME, an ARN or file:/path
drain: {delay: 5s, timeout: 25s} # both count from SIGTERM

listeners:
  - address: 0.0.0.0:8080
    proxy_protocol: false # true: v1 or v2 is required
    # proxy_protocol_peers: [10.0.0.0/16] # with it, who may connect; default: any
    trusted_proxies: [192.0.2.0/24] # whose X-Forwarded-* are believed
    trusted_hops: 1 # how many entries of X-Forwarded-For are believed; default: no limit
    scheme: http # https where the NLB terminates TLS
    redirect_to_https: false # true: plain HTTP gets a redirect to the same URL
  - address: 0.0.0.0:8443
    tls: true # with `certificates` or `acme`
    tls_min_version: "1.3" # default: 1.2
    preview_port: 3000 # the container's port for previews; default: previews.port
    preview_cookie: true # previews need the cookie that their page sets

# PEM files, read again when they change. The first serves clients that name no known host.
# certificates:
#   - cert_file: /etc/berthgate/chain.pem
#     key_file: /etc/berthgate/key.pem # default: in cert_file

acme: # needs `state`
  domains: [example.com, "*.example.com", "*.rooms.example.com"]
  email: ops@example.com
  challenge: dns-01 # or http-01; default: dns-01 with a zone_id
  zone_id: Z0123456789ABCDEFGHIJ # in Route 53
  directory: https://acme-staging-v02.api.letsencrypt.org/directory # default: Let's Encrypt's production one
  # ca_file: /etc/berthgate/acme-ca.pem
  account_key: ssm:/berthgate/acme # default: in `state`
  notify: arn:aws:sns:us-east-1:123456789012:certificates # told of each success and failure

task_hosts: # TASKID.domain reaches that one task
  - domain: rooms.example.com
    cluster: prod
    family: room # for tasks that RunTask starts
    port: 7000 # default: the only mapped one
    records: {zone_id: Z0123456789ABCDEFGHIJ} # also keep an A record to each task's public address
  - {domain: web.example.com, cluster: prod, service: web}

previews: # NAME.domain reaches the tasks that were launched under that name
  domain: dev.example.com
  host: launch.dev.example.com # the API and the page; default: previews.DOMAIN
  cluster: dev # default: berthgate's own
  task_definitions: [shop, "worker-*"] # what may be launched
  default_task_definitions: [shop] # what the page's form offers first
  port: 8080 # default: the only mapped one
  timeouts: {response: 2m}
  compat_v1: false # true: the API takes forms too, and SUBDOMAIN is in base64
  auth:
    api: hooks # a login, or none
    page: people # default: that of api
    visitors: none # for the previews themselves; default: defaults.auth
    cookie_secret: ssm:/berthgate/previews # for listeners with preview_cookie
  parameters: # a required `branch` is added unless it is here
    - name: data
      env: DATA_SET
      rule: ^[a-z]+$
      default: small
      description: The sample data to load
      required: false
      mask: false # true: the page and the API never show its value
      options: [{label: Small, value: small}, {label: Large, value: large}]
  launch:
    capacity_providers: [{name: FARGATE_SPOT, weight: 1, base: 0}]
    # launch_type: fargate # in their place; or ec2, external
    subnets: [subnet-0123456789abcdef0] # default: the network of berthgate's own service
    security_groups: [sg-0123456789abcdef0]
    assign_public_ip: false
    execute_command: true
    timeout: 15m # a relaunch that is not ready by then is stopped
  links: {zone_id: Z0123456789ABCDEFGHIJ, exclude_containers: ["log-*"]} # CONTAINER.NAME.zone for each task
  purge:
    schedule: 13 4 * * ? *
    duration: 24h # as old as this, and unused for as long
    excludes: [main]
    exclude_tags: ["data:large"]
    exclude_regexp: ^release-

auth: # logins, by name; each has one kind
  staff:
    oidc:
      issuer: https://cognito-idp.us-east-1.amazonaws.com/us-east-1_EXAMPLE
      client_id: 1example23456789
      client_secret: ssm:/berthgate/staff/client # none for a public client
      session_secret: [ssm:/berthgate/staff/new, ssm:/berthgate/staff/old] # the first seals, and all open
      scopes: [openid, email]
      cookie_domain: example.com # default: each host for itself
      callback_host: login.example.com # default: the request's host
      session_ttl: 12h # default: 7 days
      signer: arn:aws:elasticloadbalancing:us-east-1:123456789012:loadbalancer/app/old/0123456789abcdef
      cognito_logout: true # default: if the issuer is Cognito's
    allow: {groups: [staff], emails: [ann@example.org], email_domains: [example.com]} # one match is enough
  machines:
    jwt:
      issuer: https://cognito-idp.us-east-1.amazonaws.com/us-east-1_EXAMPLE
      audience: [1example23456789] # `aud`, or else `client_id`
  front:
    alb:
      signer: arn:aws:elasticloadbalancing:us-east-1:123456789012:loadbalancer/app/front/0123456789abcdef
      keys_url: https://public-keys.auth.elb.us-east-1.amazonaws.com # default: by the signer's region
    allow: {claims: [{name: email, suffix: "@example.com"}, {name: sub, exact: "1234"}]} # verified or not
  hooks:
    token: {header: X-Api-Key, value: ssm:/berthgate/hooks}
  guest:
    basic: {user: guest, password: ssm:/berthgate/guest}
  people:
    any: [hooks, front, guest] # one must pass; the last answers those who fail
  # team:
  #   basic: {users_file: /etc/berthgate/htpasswd}

admin:
  address: 0.0.0.0:${ADMIN_PORT:-9090}
  token: ssm:/berthgate/admin # opens the API to callers that are not on loopback

discovery:
  interval: 5s
  cloud_map: {namespaces: [ecs-services]} # names or ids
  ecs: {clusters: [prod]}
  allowed_hosts: ["*.example.com"] # what tags may claim; default: any
  owners: {checkout.example.com: ["prod/checkout*"]} # which services may claim a host
  max_state_age: 1h # an older inventory in `state` is not used; default: any age
  events:
    topic_arn: arn:aws:sns:us-east-1:123456789012:ecs-tasks
    # For a single replica, in its place:
    # queue_url: https://sqs.us-east-1.amazonaws.com/123456789012/ecs-tasks

# Route and upstream options for all, tagged services too.
defaults:
  timeouts: {connect: 3s}

upstreams:
  api:
    cloud_map: {namespace: ecs-services, service: api}
    port: 8080
    balance: least_request # or round_robin, or hash
    prefer_zone: true
    slow_start: 30s
    retries: 2 # 0 switches them off
    retry_on: [502, 503] # only for requests that may be replayed
    idempotency_keys: true # a POST with an Idempotency-Key may be replayed
    outliers: true # eject a task that is clearly worse than its peers
    rollout: {steps: [5, 25, 50], step_time: 1m, rollback: true, test_header: X-Next}
    max_requests: 200 # at once, for each backend
    queue: {length: 100, wait: 2s} # for the requests beyond that
    health_check: {tcp: false, path: /healthz, interval: 5s, timeout: 2s, status: [200-299]}
  web:
    ecs: {cluster: prod, service: web, container: app}
    sticky: {cookie: web, ttl: 1h}
    wake: {idle: 30m, wait: 2m} # scale to zero while unused; needs `state`
  cache:
    dns: cache.internal # A and AAAA records; SRV when there is no port
    port: 80
    balance: hash
    hash_by: path # or client_ip, header:NAME, cookie:NAME, query:NAME
  legacy:
    servers: ["192.0.2.10:8443", "192.0.2.11:8443"]
    protocol: https # or http, h2c, h2
    host_header: legacy.internal # default: preserve
    tls:
      server_name: legacy.internal
      verify: true
      # ca_file: /etc/berthgate/ca.pem
  alb:
    url: https://api.example.com
    system_resolver: true # in place of `resolvers`

must_be_empty: ["${EXTRA_CONFIG:-}"] # or the file is refused

routes:
  - name: api
    host: [app.example.com, "*.app.example.com"]
    path: /api # takes /api and /api/x, not /apix
    upstream: api
    auth: machines # or none
    strip_prefix: true
    methods: [GET, POST]
    deny_methods: [TRACE]
    max_body: 10MiB
    buffering: {request: true} # read the whole body first
    rate_limit: {per_second: 50, burst: 100} # for each client, on each replica
    timeouts: {response: 60s, idle: 60s}
    request_headers: {set: {X-Real-Ip: "{client_ip}"}, remove: [X-Debug], drop_underscores: true}
    forwarded_headers: set # or pass, for X-Forwarded-* as the client sent them
    response_headers:
      set: {X-Request-Id: "{request_id}"}
      add: {Vary: Origin}
      remove: [Server]
      by_status: [{status: [200-299], set: {Cache-Control: max-age=60}}]
    omit_empty_headers: true # a header whose value comes to nothing is left out
    rewrite_response: {location: [{from: "http://api.internal/", to: /api/}]}

  - host: app.example.com
    split: [{upstream: web, weight: 9}, {upstream: legacy, weight: 1}]
    compress: true
    upgrades: [SPDY/3.1] # beside WebSocket
    auth: staff
    cors:
      origins: ["https://*.example.com"] # or "*", without credentials
      credentials: true
      methods: [GET, POST] # default: those that the route allows
      headers: [Content-Type] # default: any
      expose: [X-Request-Id]
      max_age: 10m
    error_pages:
      - {status: [404], redirect: /search, backend: true} # also in place of the backend's own 404
      - {status: [500-599], body: "Sorry. Quote {request_id}.", content_type: text/plain} # or file: /srv/down.html
    maintenance: false # or true, or {retry_after: 10m, except: [192.0.2.0/24]}

  - host: app.example.com
    when: {header: {X-Beta: "1"}, cookie: {team: web}, query: {preview: "1"}, method: [GET], any_case: false} # all must hold
    upstream: web
    auth: staff
    allow: [198.51.100.0/24]
    deny: [198.51.100.13/32]

  - path_regex: '^/img/(\w+)\.png$'
    literal_path: true # the guards of other routes do not follow other spellings here
    rewrite: /images/{1}
    upstream: cache

  - path_prefix: "${DOCS_ROOT:-/docs/}" # plain text; sorted by length when the file is loaded
    add_slash: true
    only_if: "${DOCS_URL:-}"
    unless: "${DOCS_URL|path:-}"
    upstream: web

  - path_exact: /robots.txt
    respond: {status: 200, body: "User-agent: *\nDisallow: /\n"}

  - host: shop.example.com
    path: /coupons
    overlay: true # leaves the host's other paths to tags
    upstream: web

  - host: example.com
    redirect: {to: "https://app.example.com{path}?{query}", status: 301}

  - upstream: alb # no host: all the rest
