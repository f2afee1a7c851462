//! Looks at every directive once, so that none is dropped in silence.

use super::access::is_guard;
use super::notes::{Notes, Place};
use super::syntax::{Directive, lists};

const MANY: usize = usize::MAX;
const SHARED: &str = "http server location";
const SCRIPT: &str = "server location if";

/// What the other modules read: names, the blocks they count in, and the least and most arguments.
const CARRIED: &[(&str, &str, usize, usize)] = &[
    ("server", "http", 0, 0),
    ("upstream", "http", 1, 1),
    ("limit_req_zone", "http", 3, 4),
    ("server", "upstream", 1, MANY),
    ("least_conn ip_hash", "upstream", 0, 0),
    ("hash", "upstream", 1, 2),
    ("listen server_name", "server", 1, MANY),
    ("ssl ssl_certificate ssl_certificate_key set_real_ip_from real_ip_header real_ip_recursive", "http server", 1, 1),
    ("location", "server location", 1, 2),
    ("if", "server location", 1, MANY),
    ("set", SCRIPT, 2, 2),
    ("return", SCRIPT, 1, 2),
    ("rewrite", SCRIPT, 2, 3),
    ("break", SCRIPT, 0, 0),
    ("proxy_pass", "location if", 1, 1),
    ("grpc_pass", "location if", 1, 1),
    ("try_files", "server location", 2, MANY),
    ("limit_except", "location", 1, MANY),
    ("internal", "location", 0, 0),
    ("allow deny", "http server location limit_except", 1, 1),
    ("auth_basic auth_basic_user_file", "http server location limit_except", 1, 1),
    ("satisfy", SHARED, 1, 1),
    ("add_header", "http server location if", 2, 3),
    ("proxy_set_header grpc_set_header", SHARED, 2, 2),
    ("limit_req", SHARED, 1, 4),
    ("proxy_redirect", SHARED, 1, 2),
    ("resolver", "http server location upstream", 1, MANY),
    ("client_max_body_size gzip default_type proxy_hide_header proxy_ssl_verify proxy_ssl_name", SHARED, 1, 1),
    ("proxy_connect_timeout proxy_read_timeout grpc_connect_timeout grpc_read_timeout", SHARED, 1, 1),
];

/// Why some directives can go unmissed. A final `*` stands for any ending.
const HARMLESS: &[(&str, &str)] = &[
    (
        "user pid daemon master_process worker_* events load_module pcre_jit env sendfile* tcp_* aio *hash_max_size \
         *hash_bucket_size *_temp_path *buffer_size *buffers *buffers_size *buffering proxy_max_temp_file_size \
         proxy_temp_file_write_size open_file_cache* reset_timedout_connection zone proxy_cache_path limit_conn_zone",
        "it tunes nginx itself",
    ),
    ("access_log error_log log_* rewrite_log *_log_level", "berthgate logs JSON to standard output"),
    (
        "keepalive* client_body_timeout client_header_timeout send_timeout *_send_timeout resolver_timeout \
         lingering_* proxy_http_version *_socket_keepalive http2* chunked_transfer_encoding random",
        "berthgate manages its connections itself",
    ),
    ("proxy_next_upstream*", "berthgate retries what is safe to retry"),
    ("gzip_*", "`compress` picks types and levels itself"),
    ("ssl_protocols ssl_ciphers ssl_prefer_* ssl_session_* ssl_dhparam ssl_ecdh_curve", "TLS settings are fixed"),
    ("ssl_stapling* ssl_trusted_certificate proxy_ssl_protocols proxy_ssl_session_reuse", "TLS settings are fixed"),
    ("proxy_ssl_server_name", "berthgate always sends the name"),
    ("server_tokens", "berthgate never tells its version"),
    ("root alias index types charset*", "berthgate serves no files"),
    ("absolute_redirect port_in_redirect", "a redirect to a path stays relative"),
    ("proxy_cache_* proxy_no_cache", "berthgate has no cache"),
    ("limit_req_status", "`rate_limit` answers 429"),
    ("underscores_in_headers", "berthgate passes such headers on"),
    ("map geo split_clients", "it is not evaluated, and each use of its variable is reported"),
];

/// Fails on a directive that nginx would refuse too, since a lost `;` may have swallowed an access rule.
pub fn audit(block: &Directive, notes: &Notes) -> Result<(), String> {
    for directive in block.children() {
        let name = directive.name.as_str();
        let carried = CARRIED.iter().find(|(names, places, ..)| lists(names, name) && lists(places, &block.name));
        if let Some((_, _, least, most)) = carried {
            let is_block = lists("upstream location if limit_except", name) || (name == "server" && *most == 0);
            let swallowed = directive.args.iter().any(|arg| lists("allow deny return auth_basic server_name", arg));
            if !(*least..=*most).contains(&directive.args.len()) || (swallowed && lists("listen server_name", name)) {
                return Err(directive.says("wrong number of arguments; is a `;` missing?"));
            }
            if is_block != directive.block.is_some() {
                return Err(directive.says(if is_block { "it needs a block" } else { "it takes no block; add a `;`" }));
            }
            if name == "set" && lists("$args $limit_rate", directive.arg(0)) {
                notes.changes(directive, "its effect on the request is left out; berthgate has no counterpart");
            } else if name == "location" && directive.arg(0).starts_with('@') {
                notes.harmless(directive, "a named location counts only as the fallback of `try_files`");
            }
            audit(directive, notes)?;
        } else if lists("allow deny auth_basic location return internal limit_except", name) {
            return Err(directive.says(&format!("it is not allowed in `{}`", block.name)));
        } else if let Some(lost) = swallowed(directive) {
            return Err(directive.says(&format!("`{lost}` is among its arguments; is a `;` missing?")));
        } else if is_guard(directive) {
            notes.changes(directive, "this access rule cannot be carried over, so what it guards is closed with 403");
        } else if name == "map" && directive.arg(0) == "$http_upgrade" {
            // berthgate passes WebSockets on unasked.
        } else if let Some((_, why)) = HARMLESS.iter().find(|(names, _)| lists(names, name)) {
            notes.harmless(directive, &format!("left out; {why}"));
        } else if directive.arg(0) == "off" && lists("auth_* proxy_cache autoindex expires ssl* *_errors", name) {
            notes.harmless(directive, "left out; it is off in berthgate too");
        } else {
            notes.changes(directive, "left out; berthgate has no counterpart");
        }
    }
    Ok(())
}

fn swallowed(directive: &Directive) -> Option<&String> {
    let is_rule = |arg: &&String| lists("allow deny auth_basic auth_request internal return proxy_pass", arg);
    directive.args.iter().skip(1).find(is_rule)
}
