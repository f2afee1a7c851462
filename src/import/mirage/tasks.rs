//! What is launched, where and with which parameters, and when it is purged.

use super::optional::{each, given, some_list, some_text};
use super::source::{Key, convert as convert_value, number, variable};
use crate::config::Pattern;
use crate::import::notes::Place;
use crate::import::yaml::{CLOSE, Fields, OPEN, Yaml, bare, list, spelt, text, with_defaults};

const ALLOWED: &str = "PREVIEWS_TASK_DEFINITIONS";

/// The fields of `previews` that come from `ecs` and `link`.
pub fn convert(ecs: &Key<'_>, link: &Key<'_>, also_allowed: &[String]) -> Result<Fields, String> {
    let [region, cluster, launch_type, strategy, network, exec, default] = ecs.keys([
        "region",
        "cluster",
        "launch_type",
        "capacity_provider_strategy",
        "network_configuration",
        "enable_execute_command",
        "default_task_definition",
    ])?;
    let [zone, excluded, defaults] = link.keys(["hosted_zone_id", "exclude_containers", "default_task_definitions"])?;
    if let Some(name) = region.text()?.filter(|name| !name.contains("AWS_REGION")) {
        region.harmless(&format!("left out; berthgate takes the region from AWS_REGION, so see that it is {name}"));
    }
    let (key, offered) = match defaults.texts()? {
        none if none.is_empty() => (&default, Vec::from_iter(default.filled()?)),
        several => (&defaults, several),
    };

    let mut launch = given([
        ("launch_type", launch_type.filled()?.map(|name| text(convert_value(&name, str::to_lowercase)))),
        ("capacity_providers", each(&strategy, provider)?),
        ("execute_command", exec.flag(true)?),
    ]);
    launch.extend(vpc(&network)?);
    // Go negates a class with `^`.
    let excluded = some_list(excluded.texts()?.iter().map(|glob| glob.replace("[^", "[!")).collect());
    let links = zone.filled()?.map(|id| {
        let id = convert_value(&id, |id| id.trim_start_matches("/hostedzone/").to_owned());
        Yaml::Map(given([("zone_id", Some(text(id))), ("exclude_containers", excluded)]))
    });
    Ok(given([
        ("cluster", some_text(cluster.filled())?),
        ("task_definitions", Some(list(allowed(key, &offered, also_allowed)))),
        ("default_task_definitions", some_list(offered)),
        ("launch", (!launch.is_empty()).then_some(Yaml::Map(launch))),
        ("links", links),
    ]))
}

/// mirage-ecs runs any task definition. The nearest safe list is the families that its form offers.
fn allowed(key: &Key<'_>, offered: &[String], also: &[String]) -> Vec<String> {
    let mut allowed = Vec::new();
    for name in offered.iter().map(|name| convert_value(&family(name), family)).chain(also.iter().cloned()) {
        if name.starts_with(OPEN) && name.ends_with(CLOSE) {
            key.harmless(&format!("`task_definitions` takes no ARN; if {name} holds one, write its family there"));
        }
        if !allowed.contains(&name) {
            allowed.push(name);
        }
    }
    if allowed.is_empty() {
        key.changes(&format!(
            "not set, and berthgate launches only what `task_definitions` allows; set {ALLOWED} to a family or a \
             pattern, or give --task-definition"
        ));
        allowed.push(variable(ALLOWED));
    } else if also.is_empty() {
        key.changes(&format!(
            "mirage-ecs launched any task definition; berthgate launches only {}. Add others to `task_definitions`, \
             or give --task-definition",
            spelt(&allowed.join(", "))
        ));
    }
    allowed
}

/// An ARN or `family:revision` without what surrounds the family. Variables stay whole.
fn family(name: &str) -> String {
    let outside = |text: &str, at: usize| text[..at].matches(OPEN).count() == text[..at].matches(CLOSE).count();
    let name = name.rmatch_indices('/').find(|(at, _)| outside(name, *at)).map_or(name, |(at, _)| &name[at + 1..]);
    name.match_indices(':').find(|(at, _)| outside(name, *at)).map_or(name, |(at, _)| &name[..at]).to_owned()
}

fn provider(item: &Key<'_>) -> Result<Fields, String> {
    let [name, weight, base] = item.keys(["capacity_provider", "weight", "base"])?;
    let weight = weight.filled()?.map(number);
    let base = base.filled()?.map(number);
    Ok(given([("name", Some(text(name.required()?))), ("weight", weight), ("base", base)]))
}

fn vpc(network: &Key<'_>) -> Result<Fields, String> {
    let [vpc] = network.keys(["awsvpc_configuration"])?;
    let [subnets, groups, public] = vpc.keys(["subnets", "security_groups", "assign_public_ip"])?;
    let written = public.text()?.unwrap_or_default();
    let is_public = match &*with_defaults(&written) {
        "ENABLED" => true,
        other if ["", "DISABLED"].contains(&other) || other.contains(OPEN) => false,
        _ => return Err(public.says("expected ENABLED or DISABLED")),
    };
    if written.contains(OPEN) {
        public
            .changes(&format!("the variable is not read, since berthgate takes true or false; it is now {is_public}"));
    }
    Ok(given([
        ("subnets", some_list(subnets.texts()?)),
        ("security_groups", some_list(groups.texts()?)),
        ("assign_public_ip", is_public.then(|| bare(true))),
    ]))
}

pub fn parameter(item: &Key<'_>) -> Result<Fields, String> {
    let [name, env, rule, default, description, required, options] =
        item.keys(["name", "env", "rule", "default", "description", "required", "options"])?;
    let option = |option: &Key<'_>| {
        let [label, value] = option.keys(["label", "value"])?;
        Ok(given([("label", some_text(label.text())?), ("value", Some(text(value.text()?.unwrap_or_default())))]))
    };
    Ok(given([
        ("name", Some(text(name.required()?))),
        ("env", some_text(env.filled())?),
        ("rule", rule.text()?.map(pattern)),
        ("default", some_text(default.text())?),
        ("description", some_text(description.text())?),
        ("required", required.flag(false)?),
        ("options", each(&options, option)?),
    ]))
}

/// Go's patterns know Unicode classes, and berthgate's only when asked to.
fn pattern(written: String) -> Yaml {
    let unicode = format!("(?u){written}");
    text(if written.parse::<Pattern>().is_err() && unicode.parse::<Pattern>().is_ok() { unicode } else { written })
}

pub fn purge(purge: &Key<'_>) -> Result<Option<Yaml>, String> {
    if !purge.is_set() {
        return Ok(None);
    }
    let [schedule, request] = purge.keys(["schedule", "request"])?;
    let [duration, names, tags, regexp] = request.keys(["duration", "excludes", "exclude_tags", "exclude_regexp"])?;
    let seconds = duration.required()?;
    let likely = with_defaults(&seconds);
    if !likely.contains(OPEN) && likely.parse::<u64>().is_err() {
        return Err(duration.says("expected a number of seconds, like 86400"));
    }
    Ok(Some(Yaml::Map(given([
        ("schedule", Some(text(schedule.required()?))),
        ("duration", Some(text(format!("{seconds}s")))),
        ("excludes", some_list(names.texts()?)),
        ("exclude_tags", some_list(tags.texts()?)),
        ("exclude_regexp", regexp.filled()?.map(pattern)),
    ]))))
}
