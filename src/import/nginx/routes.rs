//! One server's locations into routes.

use std::collections::HashSet;

use super::action::{self, Action, Switch};
use super::arrange::{Group, arrange};
use super::builder::Builder;
use super::condition::{Facts, When};
use super::entry::{Entry, Matcher};
use super::escapes;
use super::logins;
use super::notes::Notes;
use super::order;
use super::pattern::{self, Overlap};
use super::rewrite;
use super::scope::Scope;
use super::script::{self, Script};
use super::state::State;
use super::syntax::Directive;
use super::words::Variables;
use crate::config::Fault;
use crate::import::yaml::{self, CLOSE, Fields, Yaml, bare, field, text};

pub struct Server<'a, 'b> {
    pub scope: &'b Scope<'a>,
    pub facts: Facts<'b>,
    pub variables: Variables,
    pub builder: Builder<'b>,
    /// The `limit_req` of each route so far that has one.
    pub limits: &'b mut Vec<Directive>,
}

impl Server<'_, '_> {
    /// They cover every path, because nginx never falls through to another server.
    pub fn routes(&mut self, host: Option<Yaml>) -> Vec<Yaml> {
        let notes = self.builder.notes;
        let everything = Entry::new(Matcher::Prefix("/".to_owned()), self.scope.clone());
        let has = |name| self.scope.block.all(name).next().is_some();
        let escapes =
            |it: &&Directive| it.name == "break" || (it.name == "rewrite" && (it.has("last") || it.has("break")));
        let answers_all = has("return") && !self.scope.block.descendants().iter().any(escapes);
        if answers_all {
            for location in self.scope.block.all("location") {
                notes.harmless(location, "left out; the server's `return` answers first, as in nginx");
            }
        }
        let entries = if answers_all { vec![everything.clone()] } else { order::entries(self.scope, notes) };
        let slashes = slash_redirects(&entries);
        let entry_for =
            |location| Entry::new(Matcher::Exact(Directive::arg(location, 1).to_owned()), self.scope.enter(location));
        let slashes: Vec<_> = slashes.iter().map(entry_for).collect();
        // The server's own rewrites come before any location. Exact entries try them on their one path.
        let mut groups = self.rewrites(&everything, &entries);
        for entry in &slashes {
            let group = self.group(entry, entry.matcher.clone(), None, &entries);
            groups.push(Group { remark: "nginx added the last slash by itself".to_owned(), ..group });
        }
        for entry in &entries {
            if entry.scope.block.name == "location" {
                groups.extend(self.rewrites(entry, &entries));
            }
            groups.push(self.group(entry, entry.matcher.clone(), None, &entries));
        }
        arrange(&mut groups);

        let mut routes = Vec::new();
        let mut claims = HashSet::new();
        for group in &groups {
            let mut remark = Some(group.remark.clone());
            for action in &group.actions {
                // Of a pair with switches, one is always there. The second therefore settles the claim.
                let claim = (group.matcher.clone(), action.when.clone());
                if claims.contains(&(group.matcher.clone(), When::default())) || claims.contains(&claim) {
                    continue;
                }
                if !matches!(action.switch, Some(Switch::OnlyIf(_))) {
                    claims.insert(claim);
                    self.limits.extend(action.limit.cloned());
                }
                let Some(fields) = loadable(group, action, notes) else { continue };
                let route = Yaml::Map(host.clone().map(|host| field("host", host)).into_iter().chain(fields).collect());
                routes.push(match remark.take() {
                    Some(remark) => Yaml::Remarked(remark, route.into()),
                    None => route,
                });
            }
        }
        routes
    }

    /// A group for each `rewrite` that takes only some of the entry's paths.
    fn rewrites<'c>(&mut self, entry: &Entry<'c>, entries: &[Entry<'c>]) -> Vec<Group<'c>> {
        let steps = script::steps(entry.scope.block).into_iter().flat_map(|it| [it].into_iter().chain(it.children()));
        let mut groups = Vec::new();
        for rewrite in steps.filter(|step| step.name == "rewrite") {
            let regex = rewrite.arg(0).to_owned();
            let overlap = match &entry.matcher {
                _ if rewrite::takes_all(rewrite) || pattern::compile(&regex).is_none() => Overlap::Empty,
                Matcher::Exact(_) => Overlap::Empty,
                Matcher::Prefix(prefix) => pattern::within(prefix, &regex),
                Matcher::Regex(own) if *own == regex => Overlap::Regex(regex),
                Matcher::Regex(own) if pattern::are_apart(own, &regex) => Overlap::Empty,
                Matcher::Regex(own) => {
                    pattern::as_prefix(own).map_or(Overlap::Unknown, |it| pattern::within(&it, &regex))
                }
            };
            match overlap {
                Overlap::Regex(regex) => groups.push(self.group(entry, Matcher::Regex(regex), Some(rewrite), entries)),
                Overlap::Empty => {}
                Overlap::Unknown => {
                    let why = "its regex and the location's cannot be joined, so the location is closed with 403";
                    self.builder.notes.changes(rewrite, why);
                    let closed = Entry { closed: true, ..entry.clone() };
                    groups.push(self.group(&closed, entry.matcher.clone(), None, entries));
                }
            }
        }
        groups
    }

    fn group<'c>(
        &mut self,
        entry: &Entry<'c>,
        matcher: Matcher,
        chosen: Option<&'c Directive>,
        entries: &[Entry<'c>],
    ) -> Group<'c> {
        let notes = self.builder.notes;
        let mut variables = self.variables.clone();
        if let (Matcher::Regex(regex), true) = (&entry.matcher, entry.matcher == matcher) {
            rewrite::capture(&mut variables, regex, None);
        }
        // Requests that a server's `rewrite` passes over under some condition belong to locations unknown here.
        let is_stray = chosen.is_some() && entry.scope.block.name == "server";
        let location = match entries {
            _ if !is_stray => entry.clone(),
            [only] => only.clone(),
            _ => Entry { closed: true, ..entry.clone() },
        };
        if let Some(rewrite) = chosen.filter(|it| location.closed && is_stray && is_conditional(entry.scope.block, it))
        {
            notes.changes(rewrite, "requests that match it but not its `if` get 403; move both into a location");
        }
        let mut script = Script { entries, facts: &self.facts, notes, matcher: &matcher, chosen, ends: Vec::new() };
        let server = entry.scope.within("server");
        let steps = script::steps(server.block);
        script.run(State::new(server, variables), &steps, Some(&location));
        let mut actions: Vec<_> =
            script.ends.into_iter().flat_map(|(state, end)| self.builder.actions(&state, end)).collect();
        if let Some(rewrite) = chosen {
            for action in actions.iter_mut().filter(|action| action.new_prefix().is_some()) {
                notes.changes(rewrite, "requests that it passes over get 403, as `proxy_pass` has a URI too");
                action.fields = action::respond(403);
            }
        }
        let source = chosen.unwrap_or(entry.scope.block);
        let is_internal = entry.scope.get("internal").is_some();
        let adds_slash = entry.rank.is_some() && chosen.is_none() && may_add_slash(entry) && !is_internal;
        Group { matcher, source, remark: remark(source), rank: entry.rank.clone(), adds_slash, actions }
    }
}

fn is_conditional(server: &Directive, rewrite: &Directive) -> bool {
    !server.children().iter().any(|child| std::ptr::eq(child, rewrite))
}

/// nginx sends `/app` to `/app/` where that is a proxied location. These locations say so outright.
fn slash_redirects(entries: &[Entry<'_>]) -> Vec<Directive> {
    fn path<'a>(entry: &'a Entry<'_>) -> Option<&'a str> {
        if let Matcher::Exact(path) | Matcher::Prefix(path) = &entry.matcher { Some(path) } else { None }
    }
    let taken: HashSet<_> = entries.iter().filter_map(path).chain([""]).collect();
    let redirect = |entry: &Entry<'_>| {
        let bare = path(entry)?.strip_suffix('/').filter(|bare| !taken.contains(bare))?;
        let pass = entry.scope.block.children().iter().find(|it| it.name.ends_with("_pass"))?;
        let directive = |name: &str, args: [&str; 2], block| Directive {
            name: name.to_owned(),
            args: args.map(str::to_owned).into(),
            block,
            implied_by: Some(pass.name.clone()),
            ..pass.clone()
        };
        let answer = directive("return", ["301", &format!("{}/$is_args$args", escapes::path(bare))], None);
        let settings =
            ["add_header", "client_max_body_size", "internal"].into_iter().flat_map(|it| entry.scope.nearest(&[it]));
        Some(directive("location", ["=", bare], Some(settings.cloned().chain([answer]).collect())))
    };
    entries.iter().filter(|entry| entry.rank.is_none() && may_add_slash(entry)).filter_map(redirect).collect()
}

fn may_add_slash(entry: &Entry<'_>) -> bool {
    let (Matcher::Exact(path) | Matcher::Prefix(path)) = &entry.matcher else { return false };
    let is_proxied = entry.scope.block.children().iter().any(|it| it.name.ends_with("_pass"));
    is_proxied && path != "/" && path.ends_with(['/', CLOSE])
}

/// The route's fields, or those of a closed route if berthgate would refuse them.
fn loadable(group: &Group<'_>, action: &Action<'_>, notes: &Notes) -> Option<Fields> {
    let Group { matcher, source, .. } = group;
    let mut head = Fields::from_iter(group.rank.iter().map(|prefix| field("path_prefix", text(prefix))));
    match matcher {
        Matcher::Exact(path) => head.push(field("path_exact", text(escapes::path(path)))),
        Matcher::Prefix(_) if group.rank.is_some() => {}
        Matcher::Prefix(path) => head.push(field("path", text(escapes::path(path)))),
        Matcher::Regex(regex) => head.push(field("path_regex", text(regex))),
    }
    match action.when.yaml() {
        Some(when) => head.push(field("when", when)),
        None if group.adds_slash => head.push(field("add_slash", bare(true))),
        None => {}
    }
    let check = |fields: Fields| {
        let section = |section, wanted: &str, stand_in: Yaml| {
            let named = fields.iter().filter_map(|(key, value)| match value {
                Yaml::Text(name) if key == wanted => Some(field(name, stand_in.clone())),
                _ => None,
            });
            field(section, Yaml::Map(named.collect()))
        };
        let logins = section("auth", "auth", logins::basic("users"));
        let upstreams = section("upstreams", "upstream", Yaml::Map(vec![field("url", text("http://example"))]));
        let routes = field("routes", Yaml::List(vec![Yaml::Map(fields.clone())]));
        yaml::check(&vec![logins, upstreams, routes])?;
        Ok::<_, Fault>(fields.into_iter().chain(action.switch.as_ref().map(Switch::field)).collect())
    };
    let closed = |why| {
        notes.changes(*source, &format!("closed with 403, since berthgate would refuse the route: {why}"));
        check([head.clone(), action::respond(403)].concat()).or_else(|why| match matcher {
            Matcher::Exact(path) => {
                let regex = field("path_regex", text(format!("^{}$", pattern::escape(path))));
                check([vec![regex], head[1..].to_vec(), action::respond(403)].concat())
            }
            _ => Err(why),
        })
    };
    check([head.clone(), action.fields.clone()].concat()).or_else(closed).ok()
}

fn remark(source: &Directive) -> String {
    match source.args.join(" ") {
        args if args.is_empty() => "all that no location takes".to_owned(),
        args => format!("{} {args}", source.name),
    }
}
