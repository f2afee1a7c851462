//! Who may come in.

use ipnet::IpNet;

use super::clients::Clients;
use super::notes::Notes;
use super::scope::Scope;
use super::syntax::{Directive, lists};
use crate::config::Cidr;
use crate::import::yaml::{Fields, OPEN, field, list};

const GUARDS: &str = "auth_request auth_jwt auth_ldap auth_pam auth_digest auth_gss auth_oidc secure_link \
    secure_link_secret ssl_verify_client access_by_lua* rewrite_by_lua* server_rewrite_by_lua* js_access modsecurity \
    app_protect_enable SecRulesEnabled";

/// Whether it is an access rule that berthgate cannot apply.
pub fn is_guard(directive: &Directive) -> bool {
    lists(GUARDS, &directive.name) && directive.arg(0) != "off"
}

/// `allow` and `deny` for a route, or `None` if nobody gets in.
pub fn rules(scope: &Scope<'_>, clients: &Clients, notes: &Notes) -> Option<Fields> {
    let in_force = |guard: &Directive| is_guard(guard) && !scope.is(&guard.name, "off");
    if scope.blocks().flat_map(Directive::children).any(in_force) {
        return None;
    }
    let mut allow = Vec::new();
    let mut deny = Vec::new();
    let mut allowed = Vec::new();
    let mut fields = Fields::new();
    for rule in scope.nearest(&["allow", "deny"]) {
        let network = rule.arg(0).parse::<Cidr>().map(|network| network.0.trunc());
        let overlap_is_unknown = rule.arg(0).contains(OPEN) || allow.len() > allowed.len();
        if rule.name == "deny" && rule.arg(0) != "all" && !allow.is_empty() && overlap_is_unknown {
            notes.changes(rule, "it now beats the `allow` before it, since a variable hides whether they overlap");
        }
        match (rule.name.as_str(), rule.arg(0), network) {
            ("allow", "all", _) => break,
            (_, "all", _) if allow.is_empty() => return None,
            (_, "all", _) => {
                fields.push(field("allow", list(&allow)));
                break;
            }
            (_, "unix:", _) => {}
            _ if !clients.are_known(scope) => {
                notes.changes(rule, "berthgate cannot learn the client's address, so the location is closed with 403");
                return None;
            }
            ("allow", text, Ok(network)) => {
                allow.push(text.to_owned());
                allowed.push(network);
            }
            (_, _, Ok(network)) => deny.extend(without(network, &allowed).iter().map(IpNet::to_string)),
            ("allow", text, _) if text.contains(OPEN) => allow.push(text.to_owned()),
            (_, text, _) if text.contains(OPEN) => deny.push(text.to_owned()),
            (_, _, Err(why)) => {
                notes.changes(rule, &format!("the location is closed with 403: {why}"));
                return None;
            }
        }
    }
    fields.extend((!deny.is_empty()).then(|| field("deny", list(deny))));
    Some(fields)
}

/// In nginx the first rule that fits wins; in berthgate `deny` does, so it must spare what was allowed before it.
fn without(network: IpNet, spared: &[IpNet]) -> Vec<IpNet> {
    if spared.iter().any(|spared| spared.contains(&network)) {
        return Vec::new();
    }
    match network.subnets(network.prefix_len() + 1) {
        Ok(halves) if spared.iter().any(|spared| network.contains(spared)) => {
            halves.flat_map(|half| without(half, spared)).collect()
        }
        _ => vec![network],
    }
}
