//! Moves what the routes have in common into `defaults`, where it is said once.

use crate::import::yaml::{Fields, Yaml, bare, field, list};

/// Options that mean nothing on a route that does not forward. A final `*` stands for each key of that map.
const OF_FORWARDING: &[&[&str]] = &[
    &["forwarded_headers"],
    &["buffering"],
    &["compress"],
    &["request_headers", "drop_underscores"],
    &["request_headers", "set", "*"],
    &["response_headers", "remove"],
    &["rewrite_response", "location"],
];

/// Options that move only if every route has them.
const OF_ALL: &[&[&str]] =
    &[&["max_body"], &["timeouts", "*"], &["response_headers", "add", "*"], &["response_headers", "by_status"]];

pub fn extract(routes: &mut [Yaml], upstreams: &mut Fields) -> Fields {
    // nginx refuses TRACE before it looks for a location.
    let mut defaults = vec![field("deny_methods", list(["TRACE"]))];
    defaults.push(field("omit_empty_headers", bare(true)));
    let mut all: Vec<_> = routes.iter_mut().filter_map(fields_of).collect();
    if all.len() > 1 {
        for path in OF_ALL {
            hoist(&mut all, path, &mut defaults);
        }
    }
    all.retain(|route| get(route, &["upstream"]).is_some());
    for path in OF_FORWARDING {
        hoist(&mut all, path, &mut defaults);
    }
    // A fixed name belongs beside its backend.
    let mut upstreams: Vec<_> = upstreams.iter_mut().filter_map(|(_, upstream)| fields_of(upstream)).collect();
    let follows_client =
        |it: &&mut Fields| matches!(get(it, &["host_header"]), Some(Yaml::Text(host)) if host.contains('{'));
    if upstreams.iter().all(follows_client) {
        hoist(&mut upstreams, &["host_header"], &mut defaults);
    }
    defaults
}

fn fields_of(item: &mut Yaml) -> Option<&mut Fields> {
    match item {
        Yaml::Remarked(_, item) => fields_of(item),
        Yaml::Map(fields) => Some(fields),
        _ => None,
    }
}

/// If all the items have a value at `path`, the most common one becomes the default. The others keep theirs.
fn hoist(items: &mut [&mut Fields], path: &[&str], defaults: &mut Fields) {
    if let [map @ .., "*"] = path {
        let Some(Yaml::Map(first)) = items.first().and_then(|item| get(item, map)).cloned() else { return };
        for (key, _) in &first {
            hoist(items, &[map, &[key.as_str()]].concat(), defaults);
        }
        return;
    }
    let Some(values) = items.iter().map(|item| get(item, path)).collect::<Option<Vec<_>>>() else { return };
    let mut counts: Vec<(&Yaml, usize)> = Vec::new();
    for value in values {
        match counts.iter_mut().find(|(other, _)| *other == value) {
            Some((_, count)) => *count += 1,
            None => counts.push((value, 1)),
        }
    }
    let Some((common, count)) = counts.into_iter().max_by_key(|(_, count)| *count) else { return };
    if (count == 1 && items.len() > 1) || names_a_group(common) {
        return;
    }
    let common = common.clone();
    for item in items.iter_mut().filter(|item| get(item, path) == Some(&common)) {
        remove(item, path);
    }
    insert(defaults, path, common);
}

/// Only a route with a regex could inherit such a value.
fn names_a_group(value: &Yaml) -> bool {
    match value {
        Yaml::Text(text) => (1..=9).any(|group| text.contains(&format!("{{{group}}}"))),
        Yaml::List(items) => items.iter().any(names_a_group),
        Yaml::Map(fields) => fields.iter().any(|(_, value)| names_a_group(value)),
        Yaml::Bare(_) | Yaml::Remarked(..) => false,
    }
}

fn get<'a>(fields: &'a Fields, path: &[&str]) -> Option<&'a Yaml> {
    let (first, rest) = path.split_first()?;
    let (_, value) = fields.iter().find(|(key, _)| key == first)?;
    match value {
        _ if rest.is_empty() => Some(value),
        Yaml::Map(inner) => get(inner, rest),
        _ => None,
    }
}

/// Maps that are left empty go too.
fn remove(fields: &mut Fields, path: &[&str]) {
    let Some((first, rest)) = path.split_first() else { return };
    fields.retain_mut(|(key, value)| match value {
        _ if key != first => true,
        Yaml::Map(inner) if !rest.is_empty() => {
            remove(inner, rest);
            !inner.is_empty()
        }
        _ => false,
    });
}

fn insert(fields: &mut Fields, path: &[&str], value: Yaml) {
    let Some((first, rest)) = path.split_first() else { return };
    if rest.is_empty() {
        return fields.push(field(first, value));
    }
    if get(fields, &[first]).is_none() {
        fields.push(field(first, Yaml::Map(Fields::new())));
    }
    if let Some((_, Yaml::Map(inner))) = fields.iter_mut().find(|(key, _)| key == first) {
        insert(inner, rest, value);
    }
}
