//! Looks at every directive once, so that none is dropped in silence.

use super::access::is_guard;
use super::notes::{Notes, Place};
use super::syntax::{Directive, lists};
use super::{environment, tuning};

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
    ("ssl_protocols", "http server", 1, MANY),
    ("http2 underscores_in_headers", "http server", 1, 1),
    ("location", "server location", 1, 2),
    ("if", "server location", 1, MANY),
    ("set", SCRIPT, 2, 2),
    ("return", SCRIPT, 1, 2),
    ("rewrite", SCRIPT, 2, 3),
    ("break", SCRIPT, 0, 0),
    ("proxy_pass", "location if limit_except", 1, 1),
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
    ("gzip", "http server location if", 1, 1),
    ("client_max_body_size default_type proxy_request_buffering", SHARED, 1, 1),
    ("proxy_hide_header proxy_pass_header grpc_hide_header grpc_pass_header", SHARED, 1, 1),
    ("proxy_ssl_verify proxy_ssl_name proxy_ssl_server_name", SHARED, 1, 1),
    ("client_body_timeout send_timeout proxy_send_timeout grpc_send_timeout", SHARED, 1, 1),
    ("proxy_connect_timeout proxy_read_timeout grpc_connect_timeout grpc_read_timeout", SHARED, 1, 1),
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
            if environment::hides_a_choice(directive) {
                notes.changes(directive, "a variable decides what it does; write the value in its place");
            } else if name == "set" && lists("$args $limit_rate", directive.arg(0)) {
                notes.changes(directive, "its effect on the request is left out; berthgate has no counterpart");
            } else if name == "location" && directive.args.iter().any(|arg| arg.trim_start_matches('=') == "/healthz") {
                notes.differs(directive, "berthgate answers this path itself if `Host` is an IP address");
            } else if name == "location" && directive.arg(0).starts_with('@') {
                notes.harmless(directive, "a named location counts only as the fallback of `try_files`");
            }
            audit(directive, notes)?;
        } else if let Some(variable) = environment::in_place_of(directive) {
            let why = format!("its directives cannot be imported, so berthgate starts only while {variable} is empty");
            notes.changes(directive, &why);
        } else if name.contains('$') {
            return Err(directive.says("a variable is part of this name; write the directive out"));
        } else if lists("allow deny auth_basic location return internal limit_except", name) {
            return Err(directive.says(&format!("it is not allowed in `{}`", block.name)));
        } else if let Some(lost) = swallowed(directive) {
            return Err(directive.says(&format!("`{lost}` is among its arguments; is a `;` missing?")));
        } else if is_guard(directive) {
            notes.changes(directive, "this access rule cannot be carried over, so what it guards is closed with 403");
        } else if name == "types" || (name == "map" && directive.arg(0) == "$http_upgrade") {
            // `return` reads the types, and berthgate passes WebSockets on unasked.
        } else {
            tuning::report(directive, notes);
        }
    }
    Ok(())
}

fn swallowed(directive: &Directive) -> Option<&String> {
    let is_rule = |arg: &&String| lists("allow deny auth_basic auth_request internal return proxy_pass", arg);
    let is_block = |arg: &&String| directive.block.is_some() && lists("location server if limit_except", arg);
    directive.args.iter().skip(1).find(is_rule).or_else(|| directive.args.iter().find(is_block))
}
