# The routes of the `request` and `response` targets. No address here is ever dialled.
listeners: [{address: "127.0.0.1:1", trusted_proxies: [127.0.0.2]}]
upstreams:
  app: {servers: "127.0.0.1:2", sticky: {cookie: app}}
  url: {url: "http://127.0.0.1:3"}
routes:
  - {path: /admin, upstream: app, allow: [192.0.2.0/24]}
  - {path: /strip, upstream: app, strip_prefix: true, request_headers: {set: {X-Moved: "{path}{query}"}}}
  - {path: /prefix, upstream: app, rewrite: "/new?host={host}", request_headers: {set: {X-Moved: "{client_ip}"}}}
  - {path_regex: "^/regex/(.*)$", upstream: app, rewrite: "/new/{1}", request_headers: {set: {X-Moved: "{1}"}}}
  - {path: /redirect, redirect: {to: "{path}?{query}"}}
  - {path: /respond, respond: {body: "{path}"}, methods: [GET], response_headers: {set: {X-Query: "{query}"}}}
  - {host: "*.example.com", when: {cookie: {a: b}, query: {c: d}}, upstream: app, max_body: 1KiB}
  - {upstream: url, response_headers: {set: {X-Id: "{request_id}"}, remove: [Server]}}
