"""Directives that a block inherits from the one around it: headers, limits and tuning."""

from collections.abc import Sequence

from ..case import Directive, Listener, block, line, walk
from .draft import Draft

REQUEST_HEADERS = {
    "Host": ["$host", "$host", "$http_host", "$host:$server_port", "$proxy_host", "inside.example.org"],
    "X-Real-IP": ["$remote_addr"],
    "X-Forwarded-For": ["$proxy_add_x_forwarded_for"] * 3 + ["$remote_addr", "$http_x_forwarded_for", ""],
    "X-Forwarded-Proto": ["$scheme", "$scheme", "https", "$http_x_forwarded_proto"],
    "X-Forwarded-Host": ["$host", "$http_host", "$server_name", "$host:$server_port"],
    "X-Forwarded-Port": ["$server_port", "443", "$http_x_forwarded_port"],
    "X-Request-Id": ["$request_id", "$http_x_request_id", "$http_x_amzn_trace_id"],
    "X-Original-URI": ["$request_uri", "$uri", "$uri$is_args$args", "$args", "$scheme://$host$request_uri"],
    "X-Tenant": ["acme", "", "{acme} and co", "$arg_id", "$cookie_session", "id-$http_x_api_key"],
    "X-Detail": ["$realip_remote_addr", "$https", "$content_type"],
    "Authorization": ["", "Bearer inside"],
    "Cookie": [""],
    "Accept-Encoding": [""],
    "Connection": ["", "close"],
}
HARD_REQUEST_HEADERS = {"X-Method": ["$request_method"], "X-User": ["$remote_user"]}
RESPONSE_HEADERS = [
    ["X-Frame-Options", "DENY"],
    ["Strict-Transport-Security", "max-age=63072000; includeSubDomains"],
    ["Cache-Control", "no-store"],
    ["Vary", "Origin"],
    ["Set-Cookie", "edge=1; Path=/"],
    ["Access-Control-Allow-Methods", "GET, POST"],
    ["Access-Control-Allow-Origin", "$http_origin"],
    ["X-Served-For", "$host $remote_addr"],
    ["X-Request-Id", "$request_id"],
    ["X-Nothing", ""],
]
LIMITS = [
    ["client_max_body_size", "1k"],
    ["client_max_body_size", "4K"],
    ["client_max_body_size", "2m"],
    ["client_max_body_size", "0"],
    ["proxy_request_buffering", "on"],
    ["proxy_http_version", "1.1"],
    ["proxy_hide_header", "X-Powered-By"],
    ["proxy_hide_header", "Set-Cookie"],
    ["proxy_hide_header", "x-frame-options"],
    ["proxy_connect_timeout", "20s"],
    ["proxy_read_timeout", "90"],
    ["default_type", "application/json"],
    ["gzip", "on"],
    ["proxy_pass_header", "Server"],
    ["proxy_pass_header", "X-Accel-Expires"],
]
# The import leaves these out and still exits with 0, so they must not change any answer.
TUNING = [
    ["sendfile", "on"],
    ["tcp_nopush", "on"],
    ["tcp_nodelay", "on"],
    ["keepalive_timeout", "65"],
    ["keepalive_requests", "20"],
    ["client_body_buffer_size", "1k"],
    ["proxy_buffering", "off"],
    ["proxy_buffers", "16", "4k"],
    ["proxy_buffer_size", "8k"],
    ["proxy_max_temp_file_size", "0"],
    ["proxy_socket_keepalive", "on"],
    ["proxy_next_upstream", "error", "timeout"],
    ["proxy_cache_bypass", "$http_upgrade"],
    ["proxy_ssl_server_name", "on"],
    ["proxy_ssl_session_reuse", "off"],
    ["reset_timedout_connection", "on"],
    ["lingering_time", "10s"],
    ["open_file_cache", "max=100"],
    ["resolver_timeout", "10s"],
    ["gzip_comp_level", "2"],
    ["gzip_types", "text/plain", "application/json"],
    ["gzip_vary", "on"],
    ["log_not_found", "off"],
    ["server_tokens", "off"],
    ["index", "index.html"],
    ["aio", "off"],
    ["output_buffers", "2", "32k"],
    ["proxy_cache_valid", "200", "1m"],
    ["proxy_cache_key", "$host$request_uri"],
    ["proxy_intercept_errors", "off"],
    ["proxy_pass_request_headers", "on"],
    ["gzip_min_length", "1000"],
    ["gzip_proxied", "any"],
    ["chunked_transfer_encoding", "on"],
    ["absolute_redirect", "off"],
    ["port_in_redirect", "off"],
]
HARD_TUNING = [
    ["charset", "utf-8"],
    ["expires", "1h"],
    ["proxy_request_buffering", "off"],
    ["proxy_next_upstream", "error", "http_503"],
    ["proxy_intercept_errors", "on"],
    ["proxy_next_upstream_tries", "2"],
    ["send_timeout", "30s"],
    ["client_body_timeout", "30s"],
    ["proxy_send_timeout", "30s"],
    # The rate is never reached, since the two proxies count differently.
    ["limit_req", "zone=clients", "burst=1000", "nodelay"],
]


def shared(draft: Draft, share: float) -> list[Directive]:
    """For `http`, a server or a location. `share` says how likely it is to have settings of its own."""
    found = []
    if draft.chance(share * 0.7):
        found += request_headers(draft)
    if draft.chance(share * 0.4):
        for header in draft.some(RESPONSE_HEADERS, 3):
            found.append(line("add_header", *header, *draft.pick([[], ["always"]])))
    chosen = []
    if draft.chance(share * 0.6):
        chosen += draft.some(LIMITS, 3)
    if draft.chance(share * 0.15):
        chosen += [["proxy_request_buffering", "off"], ["proxy_http_version", "1.1"]]
    if draft.chance(share * 0.5):
        chosen += draft.some(TUNING, 3, HARD_TUNING)
    # nginx refuses most directives the second time.
    by_name = {words[0]: line(*words) for words in chosen}
    return found + list(by_name.values())


def request_headers(draft: Draft) -> list[Directive]:
    values = REQUEST_HEADERS | HARD_REQUEST_HEADERS
    names = draft.some(list(REQUEST_HEADERS), 5, list(HARD_REQUEST_HEADERS))
    headers = [line("proxy_set_header", name, draft.pick(values[name])) for name in names]
    if "Connection" not in names and draft.chance(0.2):
        headers.append(line("proxy_set_header", "Upgrade", "$http_upgrade"))
        headers.append(line("proxy_set_header", "Connection", draft.pick(["upgrade", "$connection_upgrade"])))
    return headers


def of_clients(draft: Draft, listeners: Sequence[Listener]) -> list[Directive]:
    """For `http`: how requests are read."""
    found = []
    if listeners[0].tls:
        found.append(line("ssl_certificate", str(draft.rig.certificate)))
        found.append(line("ssl_certificate_key", str(draft.rig.key)))
        found.append(line("ssl_protocols", *draft.pick([["TLSv1.2", "TLSv1.3"], ["TLSv1.3"]])))
        found.append(line("ssl_session_timeout", "1d"))
    if listeners[0].proxy_protocol:
        if not draft.is_hard or draft.chance(0.5):
            found.append(line("set_real_ip_from", draft.pick(["127.0.0.0/8"], hard=["127.0.0.0/24"])))
            found.append(line("real_ip_header", "proxy_protocol"))
    elif draft.chance(0.3):
        found += real_ip(draft)
    if draft.chance(0.3 if draft.is_hard else 0.05):
        found.append(line("underscores_in_headers", draft.pick(["on", "on", "off"])))
    return found


def real_ip(draft: Draft) -> list[Directive]:
    networks = draft.some(["127.0.0.1", "127.0.1.0/24", "127.0.0.0/16", "10.0.0.0/8"], 2)
    found = [line("set_real_ip_from", network) for network in networks]
    found.append(line("real_ip_header", draft.pick(["X-Forwarded-For"], hard=["X-Real-IP"])))
    if draft.chance(0.7):
        found.append(line("real_ip_recursive", draft.pick(["on", "on", "on", "off"])))
    return found


def definitions(http: Sequence[Directive]) -> list[Directive]:
    """The map and the zone that these directives need."""
    words = {arg for directive in walk(http) for arg in directive.args}
    found = []
    if "$connection_upgrade" in words:
        values = [line("default", "upgrade"), line("", "close")]
        found.append(block("map", ["$http_upgrade", "$connection_upgrade"], values))
    if "zone=clients" in words:
        found.append(line("limit_req_zone", "$binary_remote_addr", "zone=clients:1m", "rate=1000r/s"))
    return found
