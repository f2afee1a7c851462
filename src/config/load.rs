//! A file's bytes and the command line into a checked [`Config`].

use super::de::from_node;
use super::fault::{refuse, suggest};
use super::node::{Node, Origin, Value, same_key};
use super::recover::{self, Failure};
use super::yaml::{self, Environment};
use super::{
    Address, Config, Defaults, Fault, ROUTE_OPTIONS, Route, UPSTREAM_OPTIONS, Url, ca_file, error_pages, invisible,
    text, validate,
};

/// The upstream and the route that `--forward` makes.
const FORWARD: &str = "forward";

/// Flags and their variables. Each replaces what the file says.
#[derive(Debug, Clone, Default)]
pub struct Overrides {
    pub namespaces: Vec<String>,
    pub clusters: Vec<String>,
    pub forward: Option<Url>,
    pub listen: Option<Address>,
    pub admin: Option<Address>,
}

impl Overrides {
    /// Whether the flags alone give something to route.
    pub fn name_a_source(&self) -> bool {
        !self.namespaces.is_empty() || !self.clusters.is_empty() || self.forward.is_some()
    }
}

/// The fault holds the file's further faults too.
pub fn load(bytes: &[u8], overrides: &Overrides, environment: Environment<'_>) -> Result<Config, Fault> {
    let (loaded, ca_files) = ca_file::reading_each_once(|| from_bytes(bytes, overrides, environment));
    let mut config = loaded?;
    config.defaults.ca_files = ca_files;
    Ok(config)
}

fn from_bytes(bytes: &[u8], overrides: &Overrides, environment: Environment<'_>) -> Result<Config, Fault> {
    let text = text::decode(bytes)?;
    let root = yaml::parse(&text, environment);
    if root.as_ref().is_ok_and(|root| root.value == Value::Null) && !overrides.name_a_source() {
        return Err(Fault::new("the file is empty, or holds only comments; write {} to mean no routes"));
    }
    let outcome = root.and_then(|root| {
        checked(root, overrides).map_err(|(Failure::Typing(fault) | Failure::Validation(fault))| fault)
    });
    let mut config =
        outcome.map_err(|first| Fault::first_of(all_faults(&text, overrides, environment)).unwrap_or(first))?;
    read_page_files(&mut config)?;
    Ok(config)
}

/// Those of `defaults` are read too, so that a tagged service finds them without a read of its own.
fn read_page_files(config: &mut Config) -> Result<(), Fault> {
    let mut read = |route: &Route| {
        error_pages::read_files(&route.error_pages, &mut config.page_files).map_err(|fault| fault.under("error_pages"))
    };
    read(&from_node(&config.defaults.route)?).map_err(|fault| fault.under("defaults"))?;
    for (at, route) in config.routes.iter().enumerate() {
        read(route).map_err(|fault| fault.under(at).under("routes"))?;
    }
    Ok(())
}

/// Whether a file says nothing at all, as one that is cut short may.
pub fn is_blank(bytes: &[u8]) -> bool {
    let root = text::decode(bytes).and_then(|text| yaml::parse(&text, &|_| None));
    root.is_ok_and(|root| root.value == Value::Null)
}

fn all_faults(text: &str, overrides: &Overrides, environment: Environment<'_>) -> Vec<Fault> {
    let (findings, as_seen) = invisible::find(text);
    let mut faults: Vec<_> = findings.into_iter().map(|(line, message)| Fault::new(message).on_line(line)).collect();
    let (root, syntax_faults) = yaml::parse_all(&as_seen, environment);
    faults.extend(syntax_faults);
    // Settling moves routes, so a fault's position counts in the settled file.
    let mut settled = root.clone();
    let root = if super::settle::file(&mut settled).is_ok() { settled } else { root };
    faults.extend(recover::faults(root, text.len(), |root| checked(root, overrides).map(drop)));
    faults
}

fn checked(mut root: Node, overrides: &Overrides) -> Result<Config, Failure> {
    let config = typed(&mut root, overrides).map_err(Failure::Typing)?;
    validate::config(&config).map_err(Failure::Validation)?;
    Ok(config)
}

fn typed(root: &mut Node, overrides: &Overrides) -> Result<Config, Fault> {
    super::settle::file(root)?;
    let defaults =
        defaults(root.get("defaults").unwrap_or(&Node::default())).map_err(|fault| fault.under("defaults"))?;
    if let Some(url) = &overrides.forward
        && let Some(node) = root.child("upstreams").and_then(|upstreams| upstreams.child(FORWARD)?.child("url"))
    {
        *node = Node::text(format!("{}://{}", url.scheme.as_str(), url.authority()), Origin::File);
    }
    if let Some(Node { value: Value::Map(upstreams), .. }) = root.get_mut("upstreams") {
        upstreams.iter_mut().for_each(|entry| entry.node.inherit(&defaults.upstream));
    }
    match root.get_mut("routes") {
        Some(Node { value: Value::List(routes), .. }) => {
            routes.iter_mut().for_each(|route| route.inherit(&defaults.route))
        }
        Some(route @ Node { value: Value::Map(_), .. }) => route.inherit(&defaults.route),
        _ => {}
    }
    let mut config = Config { defaults, ..from_node(root)? };
    apply(overrides, &mut config)?;
    Ok(config)
}

pub(super) fn is_one_of(keys: &[&str], key: &str) -> bool {
    keys.iter().any(|known| same_key(known, key))
}

/// Refuses the first key of `node` that is in none of the `known` lists.
pub(super) fn known_keys(node: &Node, known: &[&[&str]]) -> Result<(), Fault> {
    let known = known.concat();
    match node.entries().iter().find(|entry| !is_one_of(&known, &entry.key)) {
        Some(entry) => refuse(&entry.key, format!("unknown key; {}", suggest(&entry.key, known))),
        None => Ok(()),
    }
}

fn defaults(node: &Node) -> Result<Defaults, Fault> {
    if !matches!(node.value, Value::Map(_) | Value::Null) {
        return Err(Fault::new("expected a map of route and upstream options"));
    }
    known_keys(node, &[ROUTE_OPTIONS, UPSTREAM_OPTIONS])?;
    let route = node.only(|key| is_one_of(ROUTE_OPTIONS, key));
    let upstream = node.only(|key| is_one_of(UPSTREAM_OPTIONS, key));
    validate::route_options(&from_node(&route)?)?;
    validate::upstream_options(&from_node(&upstream)?)?;
    Ok(Defaults { route, upstream, ..Defaults::default() })
}

fn apply(overrides: &Overrides, config: &mut Config) -> Result<(), Fault> {
    if !overrides.namespaces.is_empty() {
        config.discovery.cloud_map.namespaces.clone_from(&overrides.namespaces);
    }
    if !overrides.clusters.is_empty() {
        config.discovery.ecs.clusters.clone_from(&overrides.clusters);
    }
    if let (Some(address), Some(first)) = (overrides.listen, config.listeners.first_mut()) {
        first.address = address;
    }
    if let Some(address) = overrides.admin {
        config.admin.address = address;
    }
    if overrides.forward.is_some() {
        let upstream = Some(FORWARD.to_owned());
        let takes_the_rest =
            |route: &&mut Route| route.host.is_none() && route.when.is_none() && route.path_label() == "/";
        match config.routes.iter_mut().find(takes_the_rest) {
            // The file's rules for that route, `allow` among them, stay in force.
            Some(route) => *route = Route { upstream, split: None, redirect: None, respond: None, ..route.clone() },
            None => {
                config.routes.push(Route { name: upstream.clone(), upstream, ..from_node(&config.defaults.route)? })
            }
        }
    }
    Ok(())
}
