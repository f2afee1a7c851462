//! Watches one DNS name.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{RData, RecordType};
use hickory_resolver::{Resolver, TokioResolver};

use super::{InventoryStore, Source};
use crate::config::Server;

const SHORTEST_TTL: Duration = Duration::from_secs(1);
const LONGEST_TTL: Duration = Duration::from_secs(300);
/// The least time between two queries, however many connects fail.
const PAUSE: Duration = Duration::from_millis(200);

pub async fn watch(store: Arc<InventoryStore>, resolvers: Vec<Server>, server: Server) {
    let source = Source::Name(server.clone());
    let key = server.to_string();
    let mut failures = 0;
    loop {
        let answer = resolve(&resolvers, &server).await;
        let error = answer.as_ref().err().map(|cause| format!("{} does not resolve: {cause}", server.host));
        store.publish(&source, answer.is_ok(), error, |inventory| {
            answer
                .as_ref()
                .is_ok_and(|(found, _)| inventory.names.insert(key.clone(), found.clone()).as_ref() != Some(found))
        });
        failures = if answer.is_ok() { 0 } else { (failures + 1).min(5) };
        let wait = match answer {
            Ok((_, until)) => until.saturating_duration_since(Instant::now()).clamp(SHORTEST_TTL, LONGEST_TTL),
            Err(_) => SHORTEST_TTL * failures,
        };
        tokio::time::sleep(PAUSE).await;
        _ = tokio::time::timeout(wait - PAUSE, store.refresh_requested(&source)).await;
    }
}

/// The addresses, and when the answer expires. The resolver is new each time, so it has no cache to ask.
async fn resolve(resolvers: &[Server], server: &Server) -> Result<(Vec<SocketAddr>, Instant), String> {
    let resolver = resolver(resolvers).map_err(describe)?;
    let mut until = Instant::now() + LONGEST_TTL;
    let targets = match server.port {
        Some(port) => vec![(server.host.clone(), port)],
        None => {
            let lookup = resolver.srv_lookup(server.host.as_str()).await.map_err(describe)?;
            until = lookup.valid_until();
            let records = || {
                lookup.answers().iter().filter_map(|it| if let RData::SRV(srv) = &it.data { Some(srv) } else { None })
            };
            let first = records().map(|srv| srv.priority).min();
            records().filter(|srv| Some(srv.priority) == first).map(|srv| (srv.target.to_ascii(), srv.port)).collect()
        }
    };
    let mut addresses = Vec::new();
    for (host, port) in targets {
        let (v4, v6) = tokio::join!(resolver.lookup(&host, RecordType::A), resolver.lookup(&host, RecordType::AAAA));
        // Half an answer must not replace a whole one. But some resolvers fail every AAAA query.
        let v6 = Some(v6).filter(|v6| v6.is_ok() || v4.is_err());
        for answer in [v4].into_iter().chain(v6) {
            match answer {
                Ok(lookup) => {
                    until = until.min(lookup.valid_until());
                    let ips = lookup.answers().iter().filter_map(|record| record.data.ip_addr());
                    addresses.extend(ips.map(|ip| SocketAddr::new(ip, port)));
                }
                Err(error) if error.is_no_records_found() => {}
                Err(error) => return Err(describe(error)),
            }
        }
    }
    addresses.sort();
    addresses.dedup();
    if addresses.is_empty() { Err("it has no address; check the name".to_owned()) } else { Ok((addresses, until)) }
}

fn resolver(resolvers: &[Server]) -> Result<TokioResolver, NetError> {
    let servers = resolvers.iter().filter_map(|resolver| {
        let mut server = NameServerConfig::udp_and_tcp(resolver.ip()?);
        server.connections.iter_mut().for_each(|connection| connection.port = resolver.port.unwrap_or(53));
        Some(server)
    });
    let mut builder = match resolvers {
        [] => Resolver::builder_tokio()?,
        _ => Resolver::builder_with_config(
            ResolverConfig::from_name_servers(servers.collect()),
            TokioRuntimeProvider::default(),
        ),
    };
    builder.options_mut().timeout = Duration::from_secs(2);
    builder.build()
}

fn describe(error: NetError) -> String {
    if error.is_no_records_found() {
        "there is no such record; check the name".to_owned()
    } else {
        format!("{error}; check `resolvers`")
    }
}
