//! Keys whose effect depends on a variable's value, and which are settled before the file is read any further.
//!
//! What comes out holds none of them, so neither the router nor a tag knows of them.

use std::cmp::Reverse;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::json;

use super::Fault;
use super::fault::refuse;
use super::node::{Node, Origin, Value};

const NOT_IN_A_PATH: &AsciiSet = &CONTROLS.add(b' ').add(b'?').add(b'#').add(b'*');

pub fn file(root: &mut Node) -> Result<(), Fault> {
    if let Some(values) = root.remove("must_be_empty") {
        must_be_empty(&values).map_err(|fault| fault.under("must_be_empty").on_line(values.line))?;
    }
    let Some(node) = root.get_mut("routes") else { return Ok(()) };
    let written = match &mut node.value {
        Value::List(routes) => std::mem::take(routes),
        Value::Map(_) => vec![node.clone()],
        _ => return Ok(()),
    };
    let mut routes = Vec::new();
    let mut prefixed = Vec::new();
    for (at, mut route) in written.into_iter().enumerate() {
        let line = route.line;
        let placed = |fault: Fault| fault.under(format!("routes.{at}")).on_line(line);
        if !is_wanted(&mut route).map_err(placed)? {
            continue;
        }
        match take_prefix(&mut route).map_err(placed)? {
            Some(prefix) => prefixed.push((prefix, route)),
            None => routes.push(route),
        }
    }
    let redirects = slash_redirects(&prefixed, &routes);
    prefixed.sort_by_key(|(prefix, _)| Reverse(prefix.text.len()));
    routes.extend(prefixed.into_iter().map(|(_, route)| route));
    routes.extend(redirects);
    node.value = Value::List(routes);
    Ok(())
}

/// Adds these keys to the file's JSON Schema.
pub fn describe(schema: &mut serde_json::Value) {
    let text = |description: &str| json!({"type": "string", "description": description});
    schema["properties"]["must_be_empty"] = json!({
        "type": ["array", "string"],
        "items": {"type": "string"},
        "description": "The file is refused if one of these, such as `${NAME:-}`, is not empty.",
    });
    let route = &mut schema["definitions"]["Route"]["properties"];
    route["only_if"] = text("The route is left out if this is empty.");
    route["unless"] = text("The route is left out if this is not empty.");
    route["path_prefix"] = text("A prefix of plain text: `/api` takes `/apix` too. `{1}` is the rest of the path.");
    route["add_slash"] = json!({
        "type": "boolean",
        "description": "If `path_prefix` ends in a slash, the path without that slash is redirected to it.",
    });
}

fn must_be_empty(values: &Node) -> Result<(), Fault> {
    let items = match &values.value {
        Value::List(items) => &items[..],
        _ => std::slice::from_ref(values),
    };
    for item in items {
        let Value::Text(value) = &item.value else { return Err(Fault::new("expected variables, like \"${NAME:-}\"")) };
        if !value.text.trim().is_empty() {
            let shown = if let Origin::Environment(written) = &value.origin { written } else { &value.text };
            return Err(Fault::new(format!(
                "`{shown}` has a value, which this file does not apply; write what it says here, and unset it"
            )));
        }
    }
    Ok(())
}

fn text(node: &Node) -> Option<&str> {
    if let Value::Text(text) = &node.value { Some(&text.text) } else { None }
}

/// Removes a key whose value is text.
fn take(route: &mut Node, key: &str) -> Result<Option<String>, Fault> {
    match route.remove(key).map(|node| node.value) {
        None => Ok(None),
        Some(Value::Null) => Ok(Some(String::new())),
        Some(Value::Text(text)) => Ok(Some(text.text)),
        Some(_) => refuse(key, "expected text"),
    }
}

fn put(route: &mut Node, key: &str, value: String) {
    let line = route.line;
    if let Some(child) = route.child(key) {
        *child = Node { line, ..Node::text(value, Origin::File) };
    }
}

fn is_wanted(route: &mut Node) -> Result<bool, Fault> {
    let is_met = take(route, "only_if")?.is_none_or(|value| !value.is_empty());
    let is_barred = take(route, "unless")?.is_some_and(|value| !value.is_empty());
    Ok(is_met && !is_barred)
}

struct Prefix {
    text: String,
    add_slash: bool,
}

/// Turns `path_prefix` into a regex, unless the route has its own.
fn take_prefix(route: &mut Node) -> Result<Option<Prefix>, Fault> {
    let add_slash = match take(route, "add_slash")?.map(|word| word.to_ascii_lowercase()).as_deref() {
        Some("true" | "yes" | "on") => true,
        Some("false" | "no" | "off") | None => false,
        Some(_) => return refuse("add_slash", "write true or false"),
    };
    let Some(text) = take(route, "path_prefix")? else {
        return if add_slash { refuse("add_slash", "it needs `path_prefix`") } else { Ok(None) };
    };
    if !text.starts_with('/') {
        return refuse("path_prefix", "a prefix starts with /");
    }
    if route.get("path").is_some() || route.get("path_exact").is_some() {
        return refuse("path_prefix", "`path` or `path_exact` is set too; give only one");
    }
    if route.get("path_regex").is_none() {
        put(route, "path_regex", format!("^{}(.*)", regex::escape(&text)));
    }
    Ok(Some(Prefix { text, add_slash }))
}

/// A route from `/app` to `/app/` for each `add_slash`, unless another route of the same hosts names `/app`.
fn slash_redirects(prefixed: &[(Prefix, Node)], others: &[Node]) -> Vec<Node> {
    let mut redirects = Vec::new();
    for (prefix, route) in prefixed.iter().filter(|(prefix, _)| prefix.add_slash && prefix.text != "/") {
        let Some(bare) = prefix.text.strip_suffix('/') else { continue };
        let is_prefix = prefixed.iter().any(|(it, other)| it.text == bare && hosts(other) == hosts(route));
        let names_it =
            |other: &Node| other.get("path_exact").and_then(text) == Some(bare) && hosts(other) == hosts(route);
        if is_prefix || others.iter().chain(&redirects).any(names_it) {
            continue;
        }
        let mut redirect = route.only(|key| ["host", "max_body", "response_headers"].contains(&key));
        put(&mut redirect, "path_exact", utf8_percent_encode(bare, NOT_IN_A_PATH).to_string());
        if let Some(action) = redirect.child("redirect") {
            put(action, "to", "{path}/?{query}".to_owned());
            put(action, "status", "301".to_owned());
        }
        redirects.push(redirect);
    }
    redirects
}

fn hosts(route: &Node) -> Vec<&str> {
    match route.get("host") {
        Some(Node { value: Value::List(hosts), .. }) => hosts.iter().filter_map(text).collect(),
        other => other.and_then(text).into_iter().collect(),
    }
}

#[cfg(test)]
mod tests {
    use crate::config::{Fault, Overrides, load};

    /// The path of each route that is left, where the variable `A` has this value.
    fn paths(routes: &[&str], a: &str) -> Result<Vec<String>, Fault> {
        let items: String = routes.iter().map(|route| format!("- {{{route}, respond: {{}}}}\n")).collect();
        let config = load(format!("routes:\n{items}").as_bytes(), &Overrides::default(), &|_| Some(a.to_owned()))?;
        Ok(config.routes.iter().map(|route| route.path_label()).collect())
    }

    #[test]
    fn prefixes_follow_regexes_with_the_longest_first() {
        let routes = ["path_prefix: '${A}'", "path_prefix: /a.b", "path_regex: x"];
        assert_eq!(paths(&routes, "/").unwrap(), ["~x", r"~^/a\.b(.*)", "~^/(.*)"]);
        assert_eq!(paths(&routes, "/long").unwrap(), ["~x", "~^/long(.*)", r"~^/a\.b(.*)"]);
    }

    #[test]
    fn a_slash_is_added_unless_another_route_names_the_path() {
        let routes = ["path_prefix: '${A}', add_slash: true", "path_exact: /taken"];
        assert_eq!(paths(&routes, "/a/").unwrap(), ["=/taken", "~^/a/(.*)", "=/a"]);
        for other in ["/", "/a", "/taken/"] {
            assert_eq!(paths(&routes, other).unwrap().len(), 2, "{other}");
        }
    }

    #[test]
    fn a_variable_switches_routes() {
        let routes = ["path: /on, only_if: '${A}'", "path: /off, unless: '${A}'"];
        assert_eq!([paths(&routes, "1").unwrap(), paths(&routes, "").unwrap()], [["/on"], ["/off"]]);
    }

    #[test]
    fn a_route_that_has_moved_keeps_its_line() {
        let fault = paths(&["path_prefix: /a, max_body: much", "path: /b"], "").unwrap_err();
        assert_eq!(fault.line, Some(2));
    }

    #[test]
    fn a_fault_names_its_key_and_line() {
        for (route, key) in [
            ("path_prefix: a", "path_prefix"),
            ("path_prefix: /a, path: /a", "path_prefix"),
            ("add_slash: true", "add_slash"),
            ("only_if: [a]", "only_if"),
        ] {
            let fault = paths(&["path: /", route], "").unwrap_err();
            assert_eq!((fault.line, fault.path.join(".")), (Some(3), format!("routes.1.{key}")));
        }
    }
}
