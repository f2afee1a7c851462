//! The list of previews.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};

use super::escape::text;
use crate::config::Previews;
use crate::controllers::previews::failures::Failures;
use crate::controllers::previews::history::{Ending, History, Stopped};
use crate::controllers::previews::launches::Preview;
use crate::controllers::previews::owners::Owners;
use crate::controllers::previews::task_cache::Entry;
use crate::controllers::previews::{consent, tags};
use crate::discovery::short_name;

/// The steps from a launch to a preview that answers.
const STEPS: u8 = 5;

pub struct Listing<'a> {
    pub spec: &'a Previews,
    /// What this replica routes.
    pub previews: Vec<Preview<'a>>,
    /// The container ports that listeners lead to.
    pub routed_ports: BTreeSet<Option<u16>>,
    pub owners: &'a Owners,
    pub failures: &'a Failures,
    /// That of the page's own URL.
    pub port: Option<u16>,
}

/// What the list says of one task.
enum State {
    Starting {
        step: u8,
        words: &'static str,
    },
    Overdue,
    Serving,
    /// It is ready, but another route has its host.
    Hidden,
    /// It is ready, but no listener leads to a port of its launch.
    NoPort,
    Replaced,
    Stopping,
    Stopped,
    Finished,
    Failed,
}

impl Listing<'_> {
    pub fn render(&self, histories: &BTreeMap<String, History>) -> String {
        if histories.is_empty() {
            return r#"<li class="empty">No preview is running.</li>"#.to_owned();
        }
        histories.iter().map(|(name, history)| self.preview(name, history)).collect()
    }

    fn preview(&self, name: &str, history: &History) -> String {
        let mut tasks: Vec<_> = history.running.iter().map(|entry| (&**entry, self.running_state(entry))).collect();
        tasks.extend(history.last_stop().map(|task| (&*task.entry, stopped_state(task))));
        let owner = self.owners.of(name);
        let host = text(&format!("{name}.{}", self.spec.domain));
        let opens = !history.running.is_empty() && !tags::is_pattern(name) && owner.is_none_or(|it| !it.hides_preview);
        let port = self.port.map(|port| format!(":{port}")).unwrap_or_default();
        let title = if opens {
            format!(r#"<a href="//{host}{port}/" target="_blank" rel="noopener" data-focus="open">{host}</a>"#)
        } else {
            host
        };
        let note = match owner {
            Some(owner) if !history.running.is_empty() => {
                let share = if owner.hides_preview { "the requests" } else { "some of the requests" };
                format!(r#"<p class="warn">The route {} takes {share} for this host.</p>"#, text(&owner.route))
            }
            _ => String::new(),
        };
        format!(
            r#"<li data-name="{name}"><div class="pair"><h3>{title}</h3><div class="actions">{actions}</div></div>
{note}<ul>{tasks}</ul></li>"#,
            name = text(name),
            actions = actions(name, history),
            tasks = tasks.iter().map(|(entry, state)| self.task(entry, state)).collect::<String>(),
        )
    }

    fn task(&self, entry: &Entry, state: &State) -> String {
        let (tone, words) = state.label();
        let progress = match state {
            State::Starting { step, .. } => {
                format!(r#"<progress max="{STEPS}" value="{step}" aria-label="Progress"></progress>"#)
            }
            _ => String::new(),
        };
        let detail = match state {
            State::Failed => entry.stop_reason(),
            State::Overdue => {
                Some("It should be ready by now. Its logs or its trace may tell why it is not.".to_owned())
            }
            State::NoPort => Some("No listener leads to a port of this launch, so its host gives 404.".to_owned()),
            _ => None,
        };
        let mut branch = "";
        let mut parameters = String::new();
        for (name, value) in entry.shown_parameters(self.spec) {
            if name == "branch" {
                branch = value;
            } else {
                parameters += &format!("<div><dt>{}</dt> <dd>{}</dd></div> ", text(&name), text(value));
            }
        }
        format!(
            r#"<li class="run"><span class="state dot {tone}">{words}{progress}</span> <span>{branch}</span>
<span class="mono">{definition}</span> <span class="muted">{age}</span>
<a class="view" href="/trace/{id}" data-title="Task {id}" data-focus="{id}">Trace</a>
<dl>{parameters}</dl>{detail}</li>"#,
            branch = text(branch),
            definition = text(short_name(entry.definition())),
            age = entry.age(),
            id = text(entry.id()),
            detail = detail.map(|it| format!(r#"<p class="{tone}">{}</p>"#, text(&it))).unwrap_or_default(),
        )
    }

    fn running_state(&self, entry: &Entry) -> State {
        let name = &entry.member.name;
        if self.failures.is_overdue(name) {
            return State::Overdue;
        }
        match entry.status() {
            "PROVISIONING" => return State::Starting { step: 1, words: "Getting a network" },
            "PENDING" => return State::Starting { step: 2, words: "Pulling and starting" },
            "ACTIVATING" => return State::Starting { step: 3, words: "Activating" },
            _ => {}
        }
        let waiting = State::Starting { step: 4, words: "Waiting until it answers" };
        let Some(preview) = self.previews.iter().find(|preview| preview.name == name) else { return waiting };
        let Some(at) = preview.launches.iter().position(|it| it.id == entry.member.launch) else { return waiting };
        let launch = &preview.launches[at];
        match at.cmp(&preview.serving) {
            Ordering::Less => State::Replaced,
            Ordering::Greater => waiting,
            Ordering::Equal if !launch.ready => waiting,
            Ordering::Equal if self.owners.of(name).is_some_and(|owner| owner.hides_preview) => State::Hidden,
            Ordering::Equal if self.routed_ports.iter().all(|port| launch.endpoints(*port).is_empty()) => State::NoPort,
            Ordering::Equal => State::Serving,
        }
    }
}

fn stopped_state(task: &Stopped) -> State {
    match task.ending {
        Ending::Failed | Ending::RolledBack => State::Failed,
        Ending::Finished => State::Finished,
        Ending::Requested if task.entry.status() == "STOPPED" => State::Stopped,
        Ending::Requested => State::Stopping,
    }
}

impl State {
    /// A tone of the style sheet, and the words.
    fn label(&self) -> (&'static str, &'static str) {
        match self {
            Self::Starting { words, .. } => ("accent", words),
            Self::Overdue => ("bad", "Not answering"),
            Self::Serving => ("good", "Serving"),
            Self::Hidden | Self::NoPort => ("warn", "Unreachable"),
            Self::Replaced => ("muted", "Replaced"),
            Self::Stopping => ("muted", "Stopping"),
            Self::Stopped => ("muted", "Stopped"),
            Self::Finished => ("muted", "Finished"),
            Self::Failed => ("bad", "Failed"),
        }
    }
}

fn actions(name: &str, history: &History) -> String {
    let name = text(name);
    // The link names the tasks, so that an open log keeps their lines when they stop.
    let mut tasks: Vec<_> = history.running.iter().map(|entry| entry.id()).collect();
    if tasks.is_empty() {
        tasks.extend(history.current_launch().into_iter().map(Entry::id));
    }
    let tasks: String = tasks.into_iter().map(|id| format!("&amp;task={}", text(id))).collect();
    let mut actions = format!(
        r#"<a class="view" href="/logs?subdomain={name}&amp;tail=500{tasks}" data-title="Logs of {name}"
data-focus="logs" aria-label="Logs of {name}">Logs</a>
<form action="/launcher"><button class="relaunch" name="subdomain" value="{name}" data-focus="relaunch"
aria-label="Relaunch {name}">Relaunch</button></form>"#
    );
    if let Some(newest) = history.running.first() {
        actions += &format!(
            r#"<form method="post" action="/terminate"><input type="hidden" name="{field}" value="{launch}">
<button class="stop" name="subdomain" value="{name}" data-focus="stop" aria-label="Stop {name}">Stop</button></form>"#,
            field = consent::FIELD,
            launch = text(&consent::label(newest)),
        );
    }
    actions
}

#[cfg(test)]
mod tests {
    use aws_sdk_ecs::types::{Tag, Task};
    use serde_json::json;

    use super::*;

    #[test]
    fn text_from_ecs_stays_text() {
        let tags = [("ManagedBy", "Mirage"), ("Subdomain", "shop"), ("branch", "<script>"), ("data", "<script>")]
            .map(|(key, value)| Tag::builder().key(key).value(value).build());
        let task = Task::builder().set_tags(Some(tags.into())).desired_status("STOPPED").stopped_reason("<script>\"");
        let spec = json!({"domain": "dev.test", "task_definitions": ["web"], "parameters": [{"name": "data"}]});
        let listing = Listing {
            spec: &serde_json::from_value(spec).unwrap(),
            previews: Vec::new(),
            routed_ports: BTreeSet::new(),
            owners: &Owners::default(),
            failures: &Failures::default(),
            port: None,
        };
        let stopped = vec![Stopped { entry: Entry::new(task.build()).unwrap(), ending: Ending::Failed }];
        let page = listing.preview("shop", &History { running: Vec::new(), stopped });
        assert!(page.contains("&lt;script&gt;&quot;") && !page.contains("<script"), "{page}");
    }
}
