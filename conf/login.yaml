# A Cognito login before two hosts, with one open path. See docs/login.md.
# Tag any other service under example.com with berthgate.auth=staff.

listeners:
  - {address: "0.0.0.0:8080", scheme: https} # the NLB terminates TLS

state: s3://my-bucket/berthgate # so that only one replica refreshes a token

auth:
  staff:
    oidc:
      issuer: https://cognito-idp.us-east-1.amazonaws.com/us-east-1_EXAMPLE
      client_id: 1example23456789
      client_secret: ssm:/berthgate/staff/client
      session_secret: ssm:/berthgate/staff/session # openssl rand -base64 32
      cookie_domain: example.com
      callback_host: login.example.com # register https://login.example.com/oauth2/idpresponse
    allow: {groups: [staff]}

discovery:
  ecs: {clusters: [prod]}

upstreams:
  app: {ecs: {cluster: prod, service: app}}

routes:
  - {host: [app.example.com, admin.example.com], upstream: app, auth: staff}
  - {host: app.example.com, path: /public, upstream: app, auth: none}
