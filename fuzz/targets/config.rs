//! A service's tags, as `key=value` between semicolons, or else a YAML file. The last byte chooses.

#![no_main]

use std::sync::LazyLock;

use berthgate::fuzz::{Config, Piece, Route, Template, load, tags};

const FILE: &str = "
auth: {staff: {basic: {user: a, password: b}}, other: {basic: {user: c, password: d}}}
discovery: {allowed_hosts: ['*.example.com', '*.test']}
defaults: {allow: [10.0.0.0/8], deny: [10.1.0.0/16], auth: staff, protocol: https, tls: {server_name: inside}}
routes: [{host: file.example.com, respond: {status: 200}}]
";

static STRICT: LazyLock<Config> = LazyLock::new(|| load(FILE.as_bytes()).unwrap());
static OPEN: LazyLock<Config> = LazyLock::new(|| load(b"{}").unwrap());

libfuzzer_sys::fuzz_target!(|data: &[u8]| match data.split_last() {
    Some((kind, bytes)) if kind & 1 == 0 => tagged(&String::from_utf8_lossy(bytes)),
    Some((_, bytes)) => file(bytes),
    None => {}
});

fn tagged(text: &str) {
    let pairs = text.split(';').filter_map(|pair| pair.split_once('='));
    let tags: tags::Tags = pairs.map(|(key, value)| (key.to_owned(), value.to_owned())).collect();
    assert_eq!(tags::merge(&tags, &tags), tags);
    _ = tags::parse(&tags::only_places(&tags), &OPEN);
    for claim in tags::parse(&tags, &OPEN).unwrap_or_default() {
        stays_on_its_line(&claim.route);
        let (route, upstream) = (claim.route, claim.upstream);
        assert!(route.host.is_some() && route.split.is_none() && route.upstream.unwrap_or_default().is_empty());
        assert!(upstream.url.is_none() && upstream.tls.verify && upstream.tls.ca_file.is_none());
    }
    // A tag may tighten the file's rules, and never loosen them.
    let file = &STRICT.routes[0];
    for tags::Claim { route, upstream, .. } in tags::parse(&tags, &STRICT).unwrap_or_default() {
        assert_eq!(route.login(), Some("staff"));
        assert!(route.allow.as_ref().unwrap().iter().all(|own| file.allow.as_ref().unwrap()[0].0.contains(&own.0)));
        assert!(route.deny.as_ref().unwrap().contains(&file.deny.as_ref().unwrap()[0]));
        assert!(upstream.protocol().is_tls() && upstream.tls.verify && upstream.tls.server_name.is_some());
        assert!(!route.hosts().is_empty(), "the route takes every host");
        for host in route.hosts().iter().map(|host| host.as_str()) {
            assert!(host != "file.example.com" && (host.ends_with(".example.com") || host.ends_with(".test")));
        }
    }
}

fn file(bytes: &[u8]) {
    let config = match load(bytes) {
        Ok(config) => config,
        Err(fault) => return assert!(!fault.to_string().is_empty()),
    };
    config.routes.iter().for_each(stays_on_its_line);
    // It means the same when Windows has saved it.
    if let Some(text) = str::from_utf8(bytes).ok().filter(|text| !text.contains(['\0', '\r'])) {
        let saved = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        assert_eq!(load(&saved.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()), Ok(config));
    }
}

/// Nothing that a route writes into a head can end its line, or split the request line.
fn stays_on_its_line(route: &Route) {
    let holds = |template: &Template, banned: &[char]| {
        template.0.iter().any(|piece| matches!(piece, Piece::Text(text) if text.contains(banned)))
    };
    let set = route.request_headers.set.iter().chain(&route.response_headers.set).map(|(_, value)| value);
    for value in set.chain(route.redirect.as_ref().map(|redirect| &redirect.to)) {
        assert!(!holds(value, &['\r', '\n', '\0']), "{value:?}");
    }
    assert!(!route.rewrite.iter().any(|target| holds(target, &['\r', '\n', '\0', '\t', ' '])), "{:?}", route.rewrite);
}
