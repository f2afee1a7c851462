//! The directives that are left out without exit 3.
//!
//! `tests/py/test_import_tuning.py` reads both lists, and runs nginx with and without each name in them.

use super::notes::Notes;
use super::syntax::{Directive, lists};
use crate::config::{nginx_bytes, nginx_millis};

/// Neither a client nor a backend can tell these from what is answered.
const UNNOTICED: &[(&str, &str)] = &[
    (
        "user pid daemon master_process events pcre_jit env worker_processes worker_rlimit_nofile worker_priority \
         worker_cpu_affinity worker_shutdown_timeout timer_resolution sendfile sendfile_max_chunk tcp_nopush \
         tcp_nodelay aio types_hash_max_size types_hash_bucket_size server_names_hash_max_size \
         server_names_hash_bucket_size variables_hash_max_size variables_hash_bucket_size map_hash_max_size \
         map_hash_bucket_size proxy_headers_hash_max_size proxy_headers_hash_bucket_size client_body_temp_path \
         proxy_temp_path fastcgi_temp_path uwsgi_temp_path scgi_temp_path client_body_buffer_size output_buffers \
         proxy_buffers proxy_busy_buffers_size proxy_buffering proxy_max_temp_file_size proxy_temp_file_write_size \
         fastcgi_buffers fastcgi_buffer_size gzip_buffers ssl_buffer_size zone",
        "it tunes nginx itself",
    ),
    (
        "access_log error_log log_format log_not_found log_subrequest rewrite_log limit_req_log_level \
         limit_conn_log_level",
        "berthgate logs JSON to standard output",
    ),
    (
        "keepalive keepalive_requests keepalive_time keepalive_timeout keepalive_disable reset_timedout_connection \
         lingering_close lingering_time lingering_timeout proxy_socket_keepalive grpc_socket_keepalive \
         resolver_timeout http2_max_concurrent_streams ssl_session_cache ssl_session_timeout ssl_session_tickets \
         proxy_ssl_session_reuse",
        "berthgate manages its connections itself",
    ),
    (
        "root alias index gzip_static open_file_cache open_file_cache_valid open_file_cache_min_uses \
         open_file_cache_errors",
        "it matters only where files are served, and each such location is reported",
    ),
    (
        "proxy_cache_path proxy_cache_key proxy_cache_valid proxy_cache_bypass proxy_cache_lock \
         proxy_cache_use_stale proxy_cache_revalidate proxy_cache_min_uses proxy_cache_methods \
         proxy_cache_background_update proxy_no_cache",
        "it matters only with `proxy_cache`, which is reported",
    ),
    ("limit_conn_zone", "it matters only with `limit_conn`, which is reported"),
    ("map geo split_clients", "it is not evaluated, and each use of its variable is reported"),
];

/// These change only how the same answer travels, in a way that the manual lists as a deliberate difference.
const OVERRULED: &[(&str, &str)] = &[
    (
        "gzip_types gzip_min_length gzip_comp_level gzip_proxied gzip_vary gzip_http_version gzip_disable",
        "`compress` picks types, sizes and levels itself",
    ),
    (
        "ssl_ciphers ssl_prefer_server_ciphers ssl_dhparam ssl_ecdh_curve ssl_stapling ssl_stapling_verify \
         ssl_trusted_certificate",
        "berthgate offers a fixed set of modern ciphers, and staples nothing",
    ),
    ("proxy_http_version chunked_transfer_encoding", "berthgate speaks HTTP/1.1 to backends, and frames bodies itself"),
    (
        "client_header_buffer_size large_client_header_buffers proxy_buffer_size grpc_buffer_size",
        "berthgate's own limits on a head apply, which are wider",
    ),
    ("client_header_timeout", "a client has 30 s for its head"),
    ("server_tokens", "berthgate sends no `Server` header of its own"),
    ("absolute_redirect port_in_redirect", "a redirect to a path stays relative"),
    ("limit_req_status", "`rate_limit` answers 429"),
];

/// These say what holds in nginx and in berthgate anyway.
const DEFAULTS: &[(&str, &str)] = &[
    (
        "auth_request autoindex charset expires proxy_cache proxy_intercept_errors ssl_verify_client ssl_early_data \
         server_name_in_redirect",
        "off",
    ),
    ("merge_slashes ignore_invalid_headers proxy_pass_request_headers proxy_pass_request_body", "on"),
    ("proxy_next_upstream_tries proxy_next_upstream_timeout", "0"),
];

/// Notes that a directive which the import does not read is left out, and whether that matters.
pub fn report(directive: &Directive, notes: &Notes) {
    let listed = |table: &[(&str, &'static str)]| {
        table.iter().find(|(names, _)| lists(names, &directive.name)).map(|(_, text)| *text)
    };
    if let Some(why) = beyond_berthgate(directive) {
        notes.changes(directive, &format!("left out; {why}"));
    } else if let Some(why) = listed(UNNOTICED) {
        notes.harmless(directive, &format!("left out; {why}"));
    } else if let Some(why) = listed(OVERRULED) {
        notes.differs(directive, &format!("left out; {why}"));
    } else if listed(DEFAULTS) == Some(directive.arg(0)) {
        notes.harmless(directive, "left out; it is the default");
    } else if directive.name == "proxy_next_upstream" {
        next_upstream(directive, notes);
    } else {
        notes.changes(directive, "left out; berthgate has no counterpart");
    }
}

/// Why this value matters, although the usual ones do not.
fn beyond_berthgate(directive: &Directive) -> Option<&'static str> {
    let seconds = nginx_millis(directive.arg(0)).map(|millis| millis / 1000);
    let bytes = directive.args.last().and_then(|size| nginx_bytes(size));
    match directive.name.as_str() {
        "keepalive_timeout" if seconds > Some(300) => Some("berthgate closes an idle connection after 300 s"),
        "client_header_timeout" if !matches!(seconds, Some(30..=60)) => Some("a client has 30 s for its head"),
        "client_header_buffer_size" | "large_client_header_buffers" if bytes > Some(64 << 10) => {
            Some("a request's head may have 64 KiB at most")
        }
        "proxy_buffer_size" | "grpc_buffer_size" if bytes > Some(1 << 20) => {
            Some("a response's head may have 1 MiB at most")
        }
        _ => None,
    }
}

/// berthgate tries another backend after a failed connection, and never because of a complete response.
fn next_upstream(directive: &Directive, notes: &Notes) {
    if directive.has("error") && directive.args.iter().all(|case| lists("error timeout", case)) {
        notes.differs(directive, "a connection that fails is retried, but not a response that is late");
    } else if directive.has("off") {
        notes.changes(directive, "left out; to switch retries off, give the upstream `retries: 0`");
    } else {
        notes.changes(directive, "left out; berthgate retries a failed connection, and only where that is safe");
    }
}
