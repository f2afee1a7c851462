use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ring::hmac;

use super::{Attributes, Extension, ExtraRoute, ExtraUpstream, HostAlias, Inputs, Table, endpoints};
use crate::config::{self, Overrides};
use crate::upstream::{Context, Endpoint, EndpointSet, State};

#[test]
fn making_a_table_changes_nothing_that_is_in_service() {
    let listing = |healthy| {
        let endpoint = Endpoint { healthy, ..endpoints::fixed("192.0.2.1:80".parse().unwrap(), None) };
        let endpoints = EndpointSet { endpoints: vec![endpoint], ..EndpointSet::default() };
        let upstream = ExtraUpstream { name: "web".to_owned(), spec: config::Upstream::default(), endpoints };
        Extension { upstreams: vec![upstream], ..Extension::default() }
    };
    let timeout = Duration::from_secs(7);
    let serving = next(&Table::default(), "{}", listing(true));
    serving.activate(&BTreeMap::from([("web", timeout)]));
    let pool = &serving.pools["web"];
    let live_state = || (pool.backends[0].state(Instant::now()), pool.usage().start_timeout());

    let following = next(&serving, "{}", listing(false));
    assert_eq!(live_state(), (State::Healthy, Some(timeout)));
    following.activate(&BTreeMap::new());
    assert_eq!(live_state(), (State::ListedUnhealthy, None));
}

#[test]
fn an_alias_ranks_below_a_named_host_and_above_a_wildcard() {
    let aliased = |label: &str| {
        let pattern = label.contains('*').then(|| label.parse().unwrap());
        let alias = HostAlias { suffix: ".dev.test".to_owned(), label: label.to_owned(), pattern, noun: "alias" };
        ExtraRoute {
            name: label.to_owned(),
            source: "test".to_owned(),
            hosts: Vec::new(),
            rules: Arc::default(),
            upstreams: vec![None],
            attributes: Attributes { alias: Some(alias), ..Attributes::default() },
        }
    };
    let file = "routes:
        - {name: named, host: api.dev.test, respond: {status: 200}}
        - {name: wildcard, host: '*.dev.test', respond: {status: 200}}";
    let routes = ["pr-*", "pr-1*", "pr-1", "api"].map(aliased).into();
    let table = next(&Table::default(), file, Extension { routes, ..Extension::default() });
    let cases = [
        ("api.dev.test", Some("named")),
        ("api.x.dev.test", Some("api")),
        ("pr-1.dev.test", Some("pr-1")),
        ("pr-12.dev.test", Some("pr-*")),
        ("shop.dev.test", Some("wildcard")),
        ("pr-1.other.test", None),
    ];
    for (host, expected) in cases {
        assert_eq!(table.find(host, "/", |_| true).map(|route| route.name.as_str()), expected, "{host}");
    }
}

fn next(previous: &Table, file: &str, extension: Extension) -> Table {
    previous.next(&Inputs {
        config: &Arc::new(config::load(file.as_bytes(), &Overrides::default(), &|_| None).unwrap()),
        inventory: &Default::default(),
        filter: &Default::default(),
        context: &Context { zone: None, sticky_key: hmac::Key::new(hmac::HMAC_SHA256, b"") },
        restored: &Default::default(),
        extensions: &[extension],
    })
}
