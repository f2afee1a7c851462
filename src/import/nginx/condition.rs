//! The conditions of `if`, as a route's `when`.

use std::collections::BTreeMap;

use super::syntax::Directive;
use super::words::Variables;
use crate::import::yaml::{OPEN, Yaml, bare, field, list, text};

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct When {
    /// Empty means all. To berthgate GET includes HEAD, so where nginx tells them apart, HEAD has an earlier route.
    pub methods: Vec<String>,
    /// By kind and name.
    values: BTreeMap<(&'static str, String), String>,
}

impl When {
    pub fn methods(methods: impl IntoIterator<Item = String>) -> Self {
        Self { methods: methods.into_iter().collect(), ..Self::default() }
    }

    pub fn has_method(&self, method: &str) -> bool {
        self.methods.iter().any(|it| it == method)
    }

    /// `None` if no request can meet both.
    pub fn and(&self, other: &Self) -> Option<Self> {
        let mut both = self.clone();
        if self.methods.is_empty() {
            both.methods.clone_from(&other.methods);
        } else if !other.methods.is_empty() {
            both.methods.retain(|method| other.methods.contains(method));
            both.methods.first()?;
        }
        let agrees =
            |(key, value): (_, &String)| both.values.entry(Clone::clone(key)).or_insert(value.clone()) == value;
        other.values.iter().all(agrees).then_some(both)
    }

    pub fn yaml(&self) -> Option<Yaml> {
        let mut fields = Vec::from_iter((!self.methods.is_empty()).then(|| field("method", list(&self.methods))));
        for kind in ["header", "cookie", "query"] {
            let of_kind = self.values.iter().filter(|((other, _), _)| *other == kind);
            let values: Vec<_> = of_kind.map(|((_, name), value)| field(name, text(value))).collect();
            fields.extend((!values.is_empty()).then(|| field(kind, Yaml::Map(values))));
        }
        fields.extend((!self.values.is_empty()).then(|| field("any_case", bare(true))));
        (!fields.is_empty()).then_some(Yaml::Map(fields))
    }
}

pub enum Test {
    /// The same for every request that reaches the route.
    Fixed(bool),
    /// A test on a file, and its result where there are none.
    File(bool),
    /// Holds for the requests that meet `when`, or if `negated` for all the others.
    Request {
        when: When,
        negated: bool,
    },
    Unknown,
}

/// What is known of the requests that reach a server's routes.
pub struct Facts<'a> {
    pub scheme: Option<&'a str>,
    /// The one host that the routes take, if so.
    pub host: Option<&'a str>,
    /// Names that have routes of their own.
    pub elsewhere: &'a [String],
}

pub fn words(condition: &Directive) -> Vec<&str> {
    let mut words: Vec<_> = condition.args.iter().map(String::as_str).collect();
    if let Some(first) = words.first_mut() {
        *first = first.strip_prefix('(').unwrap_or(first);
    }
    match words.pop() {
        Some(")") | None => {}
        Some(last) => words.push(last.strip_suffix(')').unwrap_or(last)),
    }
    words.into_iter().skip_while(|word| word.is_empty()).collect()
}

pub fn test(condition: &Directive, facts: &Facts<'_>, variables: &Variables) -> Test {
    let (variable, operator, value) = match words(condition)[..] {
        [file, _] if file.trim_start_matches('!').starts_with('-') => return Test::File(file.starts_with('!')),
        [variable, operator, value] if operator.ends_with('~') || operator.ends_with("~*") || !value.contains('$') => {
            (variable, operator, value)
        }
        _ => return Test::Unknown,
    };
    let negated = operator.starts_with('!');
    let fixed = |holds: bool| Test::Fixed(holds != negated);
    match (variable, operator.trim_start_matches('!')) {
        ("$request_method", operator @ ("=" | "~" | "~*")) => {
            let names = if operator == "=" { value } else { value.trim_matches(['^', '$', '(', ')', '?', ':']) };
            let names = if operator == "~*" { names.to_ascii_uppercase() } else { names.to_owned() };
            let is_method = |name: &str| name.len() > 2 && name.bytes().all(|byte| byte.is_ascii_uppercase());
            if names.split('|').all(is_method) {
                Test::Request { when: When::methods(names.split('|').map(str::to_owned)), negated }
            } else {
                Test::Unknown
            }
        }
        ("$scheme" | "$host", _) if value.contains(OPEN) => Test::Unknown,
        ("$scheme", "=") => facts.scheme.map_or(Test::Unknown, |scheme| fixed(scheme == value)),
        ("$host", "=") => match facts.host {
            Some(host) => fixed(host == value),
            None if facts.elsewhere.iter().any(|host| host == value) => fixed(false),
            None => Test::Unknown,
        },
        // An absent value is empty to nginx, and `when` cannot ask for absence.
        (_, "=") if !value.is_empty() && is_from_request(variable, variables) => {
            let key = match variable.split_once('_') {
                Some(("$http", name)) if name != "host" => ("header", name.replace('_', "-").to_ascii_lowercase()),
                Some(("$cookie", name)) => ("cookie", name.to_ascii_lowercase()),
                Some(("$arg", name)) => ("query", name.to_ascii_lowercase()),
                _ => return Test::Unknown,
            };
            Test::Request { when: When { values: [(key, value.to_owned())].into(), ..When::default() }, negated }
        }
        _ => Test::Unknown,
    }
}

/// `set` can give any variable a value of its own, and `rewrite` can replace the query.
fn is_from_request(variable: &str, variables: &Variables) -> bool {
    let name = variable.trim_start_matches('$');
    !variables.is_set(name) && variables.get(name).is_some_and(|value| !value.is_empty())
}
