//! What `envsubst` would fill in before nginx reads a template.
//!
//! Such a variable stays a variable, which berthgate fills in when it loads the result. So nothing here may be decided
//! from its name, and whatever its value could change is either left to the loader or reported.

use std::collections::{BTreeSet, HashSet};

use regex::Captures;

use super::notes::Notes;
use super::syntax::{Directive, lists};
use super::words::{self, VARIABLE, Variables};
use crate::import::yaml::{CLOSE, OPEN, Yaml, field, list};

/// Templates write `${DOLLAR}host` to keep `envsubst` away from nginx's own `$host`.
const DOLLARS: &str = "DOLLAR DOLLAR_SIGN";

/// nginx has no variables of its own in these, so `${name}` is the environment's in any letter case.
const WITHOUT_NGINX_VARIABLES: &str = "listen server server_name location allow deny set_real_ip_from resolver \
    client_max_body_size *_timeout";

/// Directives whose first argument may hold a variable, and those whose second may.
const IN_FIRST: &str = "listen server upstream proxy_pass grpc_pass ssl_certificate ssl_certificate_key \
    set_real_ip_from allow deny auth_basic auth_basic_user_file client_max_body_size *_timeout default_type \
    proxy_ssl_name proxy_hide_header";
const IN_SECOND: &str = "add_header proxy_set_header grpc_set_header set";

/// Where they are read, these are checked for what a variable could change.
const IN_ANY: &str = "server_name resolver location if try_files return rewrite limit_except proxy_redirect";

/// Puts each variable of the environment between [`OPEN`] and [`CLOSE`].
pub fn mark(root: &mut Directive, notes: &Notes) {
    restore_dollars(root, notes);
    let defined = |directive: &Directive| match directive.name.as_str() {
        "set" | "auth_request_set" => directive.arg(0).strip_prefix('$').map(str::to_owned),
        "map" | "geo" | "split_clients" => directive.args.last()?.strip_prefix('$').map(str::to_owned),
        _ => None,
    };
    let own = root.descendants().into_iter().filter_map(defined).collect();
    mark_arguments(root, &own);
}

fn restore_dollars(directive: &mut Directive, notes: &Notes) {
    let known = Variables::new("");
    let restore = |arg: &String| {
        let restored = VARIABLE.replace_all(arg, |found: &Captures<'_>| {
            let name = words::name(found);
            let behind = &arg[found.get_match().end()..];
            let next_word = behind.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').next().unwrap_or_default();
            if lists(DOLLARS, name) {
                return "$".to_owned();
            }
            if is_capitals(name) && known.get(next_word).is_some() {
                notes.changes(directive, &format!("{} is taken for a dollar sign, which is a guess", &found[0]));
                return "$".to_owned();
            }
            found[0].to_owned()
        });
        restored.into_owned()
    };
    directive.args = directive.args.iter().map(restore).collect();
    for child in directive.block.iter_mut().flatten() {
        restore_dollars(child, notes);
    }
}

fn is_capitals(name: &str) -> bool {
    name.contains(char::is_uppercase) && !name.contains(char::is_lowercase)
}

/// `own` holds the variables that the file defines.
fn mark_arguments(directive: &mut Directive, own: &HashSet<String>) {
    let takes_none = lists(WITHOUT_NGINX_VARIABLES, &directive.name);
    for arg in &mut directive.args {
        let marked = VARIABLE.replace_all(arg, |found: &Captures<'_>| {
            let name = words::name(found);
            let default = found.get(3).map_or("", |default| default.as_str());
            let is_braced = found[0].ends_with('}');
            if (is_capitals(name) && !own.contains(name)) || !default.is_empty() || (takes_none && is_braced) {
                format!("{OPEN}{name}{default}{CLOSE}")
            } else {
                found[0].to_owned()
            }
        });
        *arg = marked.into_owned();
    }
    for child in directive.block.iter_mut().flatten() {
        mark_arguments(child, own);
    }
}

/// Whether a directive that the import reads has a variable where it must know the word.
pub fn hides_a_choice(directive: &Directive) -> bool {
    let name = &directive.name;
    let is_allowed =
        |at| lists(IN_ANY, name) || (at == 0 && lists(IN_FIRST, name)) || (at == 1 && lists(IN_SECOND, name));
    directive.args.iter().enumerate().any(|(at, arg)| arg.contains(OPEN) && !is_allowed(at))
}

/// The variable that stands in place of whole directives, if this is one.
pub fn in_place_of(directive: &Directive) -> Option<&str> {
    let found = VARIABLE.captures(&directive.name)?;
    (found[0] == directive.name && directive.args.is_empty()).then(|| words::name(&found))
}

/// Such variables may hold access rules, so berthgate must not start as if they were empty.
pub fn must_be_empty(http: &Directive) -> Option<(String, Yaml)> {
    let names: BTreeSet<_> = http.descendants().into_iter().filter_map(in_place_of).collect();
    (!names.is_empty()).then(|| field("must_be_empty", list(names.iter().map(|name| format!("{OPEN}{name}:-{CLOSE}")))))
}
