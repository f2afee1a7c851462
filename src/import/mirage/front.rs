//! Hosts, listeners and timeouts.

use std::net::Ipv6Addr;

use super::optional::given;
use super::source::{Key, convert, number};
use crate::config::{Address, Host, Span};
use crate::import::notes::Place;
use crate::import::yaml::{Fields, OPEN, Yaml, admin_beside, field, list, text, with_defaults};

/// Where an ALB or a sidecar in front can be.
const PRIVATE: [&str; 4] = ["10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "127.0.0.1"];

/// berthgate always has a time limit, so this stands in where mirage-ecs has none.
const LONG: &str = "24h";

pub fn hosts(host: &Key<'_>, domain: &str) -> Result<Fields, String> {
    let [webapi, suffix] = host.keys(["webapi", "reverse_proxy_suffix"])?;
    let undotted = |name: &str| name.strip_prefix('.').unwrap_or(name).to_owned();
    let fallback = undotted(if domain.is_empty() { "local" } else { domain });
    fallback.parse::<Host>().map_err(|cause| format!("--domain: {cause}"))?;
    let own_host = webapi.filled()?;
    let own_domain = suffix.filled()?;
    if own_domain.is_none() && fallback == "local" {
        suffix.harmless("not set, so previews are at NAME.local; if mirage-ecs runs with -domain, give --domain");
    }
    if own_domain.as_ref().is_some_and(|domain| domain.starts_with(OPEN)) {
        suffix.changes("the variable's value must now have no dot in front");
    }
    let domain = own_domain.map_or(fallback.clone(), |domain| convert(&undotted(&domain), undotted));
    Ok(vec![field("domain", text(domain)), field("host", text(own_host.unwrap_or(format!("mirage.{fallback}"))))])
}

/// The sections, and whether a listener asks for the cookie.
pub fn listeners(listen: &Key<'_>, default_port: u16) -> Result<(Fields, bool), String> {
    let [address, http, https] = listen.keys(["foreign_address", "http", "https"])?;
    if https.is_set() {
        https.harmless("left out; mirage-ecs does not use it. For HTTPS here, see `listeners[].tls`");
    }
    let bracketed = |ip: &str| if ip.parse::<Ipv6Addr>().is_ok() { format!("[{ip}]") } else { ip.to_owned() };
    let ip = convert(&address.filled()?.unwrap_or("0.0.0.0".to_owned()), bracketed);
    let likely = with_defaults(&ip);
    if !likely.contains(OPEN) && format!("{likely}:80").parse::<Address>().is_err() {
        return Err(address.says("expected an IP address, like 0.0.0.0"));
    }
    let mut ports = Vec::new();
    for item in http.items()? {
        let [port, target, cookie] = item.keys(["listen", "target", "require_auth_cookie"])?;
        ports.push((format!("{ip}:{}", port.required()?), target.required()?, cookie.flag(false)?));
    }
    if ports.is_empty() {
        ports.push((format!("{ip}:{default_port}"), default_port.to_string(), None));
    }
    listen.harmless(
        "mirage-ecs kept anyone's X-Forwarded-* headers; `trusted_proxies` keeps those from private addresses. \
         Narrow it to your ALB's subnets",
    );
    let admin = admin_beside(ports.iter().map(|(address, ..)| address.as_str()));
    if admin.is_some() {
        http.harmless("port 9090 is taken, so `admin.address` has the next free one");
    }
    let is_low = |address: &str| with_defaults(address).parse::<Address>().is_ok_and(|it| it.0.port() < 1024);
    if ports.iter().any(|(address, ..)| is_low(address)) {
        http.harmless(
            "berthgate's image does not run as root; for a port below 1024, give the container the system control \
             net.ipv4.ip_unprivileged_port_start=0, or move the listener",
        );
    }
    let needs_cookie = ports.iter().any(|(.., cookie)| cookie.is_some());
    let listener = |(address, target, cookie): (String, _, _)| {
        Yaml::Map(given([
            ("address", Some(text(address))),
            ("preview_port", Some(number(target))),
            ("preview_cookie", cookie),
            ("trusted_proxies", Some(list(PRIVATE))),
        ]))
    };
    let listeners = field("listeners", Yaml::List(ports.into_iter().map(listener).collect()));
    Ok(([listeners].into_iter().chain(admin).collect(), needs_cookie))
}

/// `proxy_timeout` limits connecting and the wait for the response's head, but never a body.
pub fn timeouts(network: &Key<'_>) -> Result<Yaml, String> {
    let [timeout] = network.keys(["proxy_timeout"])?;
    let written = timeout.filled()?.unwrap_or("0".to_owned());
    let limit = convert(&written, |limit| match limit.parse::<u64>() {
        Ok(0) => LONG.to_owned(),
        Ok(nanoseconds) => {
            timeout.harmless("a number without a unit is nanoseconds, as in mirage-ecs");
            format!("{nanoseconds}ns")
        }
        _ if limit.parse::<Span>().is_ok_and(|span| span.0.is_zero()) => LONG.to_owned(),
        _ => limit.to_owned(),
    });
    if written.contains(OPEN) {
        timeout.harmless(&format!("the variable needs a unit and cannot be 0; for no limit, set it to {LONG}"));
    }
    let unlimited = limit == LONG && written != LONG;
    timeout.harmless(&if unlimited {
        format!("mirage-ecs had no limit; responses and pauses in bodies now have {LONG}, connecting 3s")
    } else {
        format!("mirage-ecs never limited a body; a pause in one may now last {LONG}")
    });
    let connect = (!unlimited).then(|| text(&limit));
    Ok(Yaml::Map(given([("connect", connect), ("response", Some(text(limit))), ("idle", Some(text(LONG)))])))
}
