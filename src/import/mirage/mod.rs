//! A mirage-ecs configuration into `previews`. Nothing is opened on the user's behalf: where berthgate needs more
//! than the file says, the result asks for a variable and a note says so.

mod front;
mod logins;
mod optional;
mod source;
mod tasks;
mod template;

use std::path::Path;

use self::optional::{each, given};
use self::source::{Key, Source};
use super::notes::{Imported, Place};
use super::yaml::{self, Fields, Yaml, bare, field};
use crate::config::Fault;

/// What mirage-ecs takes from its command line, and what it has no word for.
pub struct Flags {
    pub domain: String,
    pub default_port: u16,
    pub compat_v1: bool,
    /// What may be launched besides the file's defaults.
    pub task_definitions: Vec<String>,
}

/// Where the result's keys come from. The first that fits counts, and the rest of the path stays.
const ORIGINS: [(&str, &str); 20] = [
    ("listeners", "listen.http"),
    ("previews.domain", "host.reverse_proxy_suffix"),
    ("previews.host", "host.webapi"),
    ("previews.cluster", "ecs.cluster"),
    ("previews.task_definitions", "ecs.default_task_definition"),
    ("previews.default_task_definitions", "ecs.default_task_definition"),
    ("previews.timeouts", "network.proxy_timeout"),
    ("previews.launch.capacity_providers", "ecs.capacity_provider_strategy"),
    ("previews.launch.subnets", "ecs.network_configuration.awsvpc_configuration"),
    ("previews.launch.execute_command", "ecs.enable_execute_command"),
    ("previews.launch", "ecs"),
    ("previews.links.zone_id", "link.hosted_zone_id"),
    ("previews.links", "link"),
    ("previews.purge.schedule", "purge.schedule"),
    ("previews.purge", "purge.request"),
    ("previews.parameters", "parameters"),
    ("previews.auth", "auth"),
    ("auth.token.token", "auth.token"),
    ("auth.basic", "auth.basic"),
    ("auth.alb", "auth.amzn_oidc"),
];

/// Imports a mirage-ecs configuration, with its template.
pub fn import(path: &Path, flags: &Flags) -> Result<Imported, String> {
    let source = Source::read(path)?;
    let sections = sections(&source.root(), flags)?;
    yaml::check(&sections).map_err(|fault| origin(source.root(), &fault).says(&fault.message))?;
    Ok(source.notes.finish(format!("# Imported from mirage-ecs.\n\n{}", yaml::document(&sections))))
}

fn sections(root: &Key<'_>, flags: &Flags) -> Result<Fields, String> {
    let [host, listen, network, htmldir, parameters, ecs, link, purge, auth] =
        root.keys(["host", "listen", "network", "htmldir", "parameters", "ecs", "link", "purge", "auth"])?;
    let own_pages = "your own page templates cannot run here; berthgate serves its own page";
    match htmldir.text()? {
        Some(place) if place.trim_start_matches("./").trim_end_matches('/') != "html" => htmldir.changes(own_pages),
        Some(_) => htmldir.harmless(&format!("left out; if you changed its files, {own_pages}")),
        None => {}
    }
    let (mut sections, needs_cookie) = front::listeners(&listen, flags.default_port)?;
    let (access, logins) = logins::convert(&auth, needs_cookie)?;

    let mut previews = front::hosts(&host, &flags.domain)?;
    previews.extend(flags.compat_v1.then(|| field("compat_v1", bare(true))));
    previews.extend([field("auth", access), field("timeouts", front::timeouts(&network)?)]);
    previews.extend(tasks::convert(&ecs, &link, &flags.task_definitions)?);
    previews.extend(given([("parameters", each(&parameters, tasks::parameter)?), ("purge", tasks::purge(&purge)?)]));
    sections.extend([field("previews", Yaml::Map(previews)), field("auth", logins)]);
    Ok(sections)
}

/// The file's key that is nearest to a fault in the result.
fn origin<'a>(root: Key<'a>, fault: &Fault) -> Key<'a> {
    let path = fault.path.join(".").replace("preview_port", "target");
    let path = ORIGINS.iter().find_map(|(ours, theirs)| Some(format!("{theirs}{}", path.strip_prefix(ours)?)));
    let mut key = root;
    for step in path.unwrap_or_default().split('.') {
        match key.get(step) {
            child if child.is_set() => key = child,
            _ => break,
        }
    }
    key
}
