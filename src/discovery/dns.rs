//! Watches one DNS name.

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::ProtoError;
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use hickory_resolver::{Resolver, TokioResolver};

use super::{InventoryStore, Source};
use crate::config::Server;
use crate::net::files;

const SHORTEST_TTL: Duration = Duration::from_secs(1);
const LONGEST_TTL: Duration = Duration::from_secs(300);
/// The least time between two queries, however many connects fail.
const PAUSE: Duration = Duration::from_millis(200);

struct Answer {
    addresses: Vec<SocketAddr>,
    /// Why some SRV records gave no address.
    left_out: Vec<String>,
    expires: Instant,
}

pub async fn watch(store: Arc<InventoryStore>, resolvers: Vec<Server>, server: Server) {
    let source = Source::Name(server.clone());
    let key = server.to_string();
    let mut failures = 0;
    loop {
        let answer = resolve(&resolvers, &server).await;
        let error = answer.as_ref().err().map(|cause| format!("{} does not resolve: {cause}", server.host));
        store.publish(&source, answer.is_ok(), error, |inventory| {
            let Ok(Answer { addresses, .. }) = &answer else { return false };
            inventory.names.insert(key.clone(), addresses.clone()).as_ref() != Some(addresses)
        });
        source.report_left_out(answer.as_ref().map_or(&[], |answer| &answer.left_out));
        failures = if answer.is_ok() { 0 } else { (failures + 1).min(5) };
        let wait = match answer {
            Ok(answer) => answer.expires.saturating_duration_since(Instant::now()).clamp(SHORTEST_TTL, LONGEST_TTL),
            Err(_) => SHORTEST_TTL * failures,
        };
        tokio::time::sleep(PAUSE).await;
        _ = tokio::time::timeout(wait - PAUSE, store.refresh_requested(&source)).await;
    }
}

/// The resolver is new each time, so it has no cache to ask.
async fn resolve(resolvers: &[Server], server: &Server) -> Result<Answer, String> {
    let name = name(&server.host).map_err(|error| format!("it is no DNS name: {error}"))?;
    let resolvers = resolvers.to_vec();
    // Making one reads /etc/resolv.conf and /etc/hosts.
    let build = move || resolver(&resolvers).map_err(io::Error::other);
    let resolver = files::unblock(move || files::run(Path::new("/etc/resolv.conf"), build)).await;
    let resolver =
        resolver.map_err(|error| format!("cannot read the system's DNS settings: {error}; set `resolvers`"))?;

    let mut answer = Answer { addresses: Vec::new(), left_out: Vec::new(), expires: Instant::now() + LONGEST_TTL };
    let targets = match server.port {
        Some(port) => vec![(name, port)],
        None => srv_targets(&resolver, name, &mut answer).await?,
    };
    for (target, port) in targets {
        let before = answer.addresses.len();
        // The root as a target says that the service is not offered.
        if !target.is_root() {
            add_addresses(&resolver, &target, port, &mut answer).await?;
        }
        if answer.addresses.len() == before && server.port.is_none() {
            answer.left_out.push(format!("its SRV target `{}` has no address; correct the record", target.to_ascii()));
        }
    }
    if answer.addresses.is_empty() {
        return Err(answer
            .left_out
            .into_iter()
            .min()
            .unwrap_or_else(|| "it has no address; check the name".to_owned()));
    }
    answer.addresses.sort();
    answer.addresses.dedup();
    Ok(answer)
}

/// Takes the labels as they are. Hickory's parser follows IDNA, which forbids the underscores of ECS's names.
fn name(host: &str) -> Result<Name, ProtoError> {
    let mut name = Name::from_labels(host.trim_end_matches('.').split('.').map(str::as_bytes))?;
    name.set_fqdn(host.ends_with('.'));
    Ok(name)
}

/// Those of the first priority, with their ports.
async fn srv_targets(resolver: &TokioResolver, name: Name, answer: &mut Answer) -> Result<Vec<(Name, u16)>, String> {
    let lookup = match resolver.srv_lookup(name).await {
        Ok(lookup) => lookup,
        Err(error) if error.is_no_records_found() => {
            return Err("it has no SRV record; check the name, or set `port` to use its addresses".to_owned());
        }
        Err(error) => return Err(describe(&error)),
    };
    answer.expires = lookup.valid_until();
    let records =
        || lookup.answers().iter().filter_map(|it| if let RData::SRV(srv) = &it.data { Some(srv) } else { None });
    let first = records().map(|srv| srv.priority).min();
    Ok(records().filter(|srv| Some(srv.priority) == first).map(|srv| (srv.target.clone(), srv.port)).collect())
}

async fn add_addresses(resolver: &TokioResolver, name: &Name, port: u16, answer: &mut Answer) -> Result<(), String> {
    let (v4, v6) =
        tokio::join!(resolver.lookup(name.clone(), RecordType::A), resolver.lookup(name.clone(), RecordType::AAAA));
    // Half an answer must not replace a whole one. But some resolvers fail every AAAA query.
    let lookups = if v4.is_ok() && v6.is_err() { vec![v4] } else { vec![v4, v6] };
    for lookup in lookups {
        match lookup {
            Ok(lookup) => {
                answer.expires = answer.expires.min(lookup.valid_until());
                let ips = lookup.answers().iter().filter_map(|record| record.data.ip_addr());
                answer.addresses.extend(ips.map(|ip| SocketAddr::new(ip, port)));
            }
            Err(error) if error.is_no_records_found() => {}
            Err(error) => return Err(describe(&error)),
        }
    }
    Ok(())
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

fn describe(error: &NetError) -> String {
    format!("{error}; check `resolvers`")
}
