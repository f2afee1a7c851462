//! The form and the list. Every text from the file, from ECS or from a request goes through [`text`].

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::config::{Host, Parameter, Previews};
use crate::controllers::previews::launches::Preview;
use crate::controllers::previews::task_cache::Entry;
use crate::controllers::previews::{stop, tags};
use crate::discovery::short_name;
use crate::telemetry::since_1970;

/// The steps from a launch to a preview that answers.
const STEPS: u8 = 5;

pub fn launcher(spec: &Previews) -> String {
    let parameters: String = spec.parameters().iter().map(parameter).collect();
    let offered = spec.default_task_definitions.iter().map(String::as_str).chain([""]);
    let definitions = offered.map(|name| {
        let name = text(name);
        format!(r#"<input name="taskdef" value="{name}" aria-label="Task definition" placeholder="family or family:revision">"#)
    });
    format!(
        r#"<form id="launcher" method="post" action="/launch">
<label>Name<input name="subdomain" required minlength="2" maxlength="63" placeholder="my-branch" autocapitalize="none">
<small>It is served at NAME.{domain}. A name that runs already is replaced once the new tasks are ready.</small></label>
{parameters}<fieldset><legend>Task definitions</legend>{definitions}
<button type="button" id="another">Add another</button></fieldset>
<button class="primary">Launch</button>
</form>"#,
        domain = spec.domain,
        definitions = definitions.collect::<String>(),
    )
}

fn parameter(parameter: &Parameter) -> String {
    let name = text(&parameter.name);
    let default = parameter.default.as_deref().unwrap_or_default();
    let required = if parameter.required && default.is_empty() { " required" } else { "" };
    let options = parameter.options.iter().map(|option| {
        let selected = if option.value == default { " selected" } else { "" };
        let label = text(option.label.as_ref().unwrap_or(&option.value));
        format!(r#"<option value="{}"{selected}>{label}</option>"#, text(&option.value))
    });
    let blank = if parameter.options.iter().any(|it| it.value == default) { "" } else { "<option></option>" };
    let control = if parameter.options.is_empty() {
        format!(r#"<input name="{name}" value="{}" maxlength="255"{required}>"#, text(default))
    } else {
        format!(r#"<select name="{name}"{required}>{blank}{}</select>"#, options.collect::<String>())
    };
    format!(
        "<label>{name}{control}<small>{}</small></label>\n",
        text(parameter.description.as_deref().unwrap_or_default())
    )
}

pub struct Listing<'a> {
    /// What this replica routes.
    pub previews: Vec<Preview<'a>>,
    pub domain: &'a Host,
    /// That of the page's own URL.
    pub port: Option<u16>,
}

impl Listing<'_> {
    /// Each preview with its running tasks, and one that has stopped.
    pub fn render(&self, running: &[Arc<Entry>], stopped: &[Arc<Entry>]) -> String {
        let mut by_name = BTreeMap::<_, Vec<&Entry>>::new();
        running.iter().for_each(|entry| by_name.entry(&entry.member.name).or_default().push(entry));
        for tasks in stopped.chunk_by(|a, b| a.member.name == b.member.name) {
            let newest = tasks.iter().filter(|entry| entry.member.launch == tasks[0].member.launch);
            by_name
                .entry(&tasks[0].member.name)
                .or_default()
                .push(newest.into_iter().find(|it| has_failed(it)).unwrap_or(&tasks[0]));
        }
        if by_name.is_empty() {
            r#"<li class="empty">No preview is running.</li>"#.to_owned()
        } else {
            by_name.iter().map(|(name, tasks)| self.preview(name, tasks)).collect()
        }
    }

    fn preview(&self, name: &str, tasks: &[&Entry]) -> String {
        let runs = !tasks[0].is_stopped();
        let is_pattern = tags::is_pattern(name);
        let name = text(name);
        let host = format!("{name}.{}", self.domain);
        let port = self.port.map(|port| format!(":{port}")).unwrap_or_default();
        let title = if runs && !is_pattern {
            format!(r#"<a href="//{host}{port}/" target="_blank" rel="noopener">{host}</a>"#)
        } else {
            host
        };
        let actions = format!(
            r#"<a class="view" href="/logs?subdomain={name}&amp;tail=500" data-title="Logs of {name}">Logs</a>
<form method="post" action="/terminate"><button name="subdomain" value="{name}">Stop</button></form>"#
        );
        format!(
            r#"<li data-name="{name}"><div class="pair"><h3>{title}</h3><div class="actions">{}</div></div><ul>{}</ul></li>"#,
            if runs { &actions } else { "" },
            tasks.iter().map(|entry| self.task(entry)).collect::<String>(),
        )
    }

    fn task(&self, entry: &Entry) -> String {
        let (tone, state, step) = self.stage(entry);
        let progress =
            step.map(|step| format!(r#"<progress max="{STEPS}" value="{step}" aria-label="Progress"></progress>"#));
        let reason = if has_failed(entry) { entry.stop_reason() } else { None };
        let reason = reason.map(|it| format!(r#"<p class="bad">{}</p>"#, text(&it)));
        let minutes = (since_1970().as_millis() as i64 - entry.member.created).max(0) as u64 / 60_000;
        let age = match minutes {
            0 => "just now".to_owned(),
            1..120 => format!("{minutes} min ago"),
            120..2880 => format!("{} h ago", minutes / 60),
            _ => format!("{} days ago", minutes / 1440),
        };
        format!(
            r#"<li class="run"><span class="state dot {tone}">{state}{progress}</span><span>{branch}</span>
<span class="mono">{definition}</span><span class="muted">{age}</span>
<a class="view" href="/trace/{id}" data-title="Task {id}">Trace</a>{reason}</li>"#,
            progress = progress.unwrap_or_default(),
            branch = text(entry.branch()),
            definition = text(short_name(entry.definition())),
            id = text(entry.id()),
            reason = reason.unwrap_or_default(),
        )
    }

    /// A tone, the words, and the step while it starts.
    fn stage(&self, entry: &Entry) -> (&'static str, &'static str, Option<u8>) {
        let preview = self.previews.iter().find(|preview| preview.name == entry.member.name);
        let launch = preview.and_then(|it| {
            let at = it.launches.iter().position(|launch| launch.id == entry.member.launch)?;
            Some((it.launches[at].ready, at.cmp(&it.serving)))
        });
        match (entry.status(), launch) {
            _ if has_failed(entry) => ("bad", "Failed", None),
            ("STOPPED", _) => ("muted", "Stopped", None),
            _ if entry.is_stopped() => ("muted", "Stopping", None),
            ("PROVISIONING", _) => ("accent", "Getting a network", Some(1)),
            ("PENDING", _) => ("accent", "Pulling and starting", Some(2)),
            ("ACTIVATING", _) => ("accent", "Activating", Some(3)),
            (_, Some((_, std::cmp::Ordering::Less))) => ("muted", "Replaced", None),
            (_, Some((true, std::cmp::Ordering::Equal))) => ("good", "Serving", None),
            _ => ("accent", "Waiting until it answers", Some(4)),
        }
    }
}

/// Whether it stopped without being asked to, and not as a job that is done.
fn has_failed(entry: &Entry) -> bool {
    let codes = || entry.task.containers().iter().map(|container| container.exit_code());
    let is_done = entry.task.stop_code().is_some_and(|it| it.as_str() == "EssentialContainerExited")
        && codes().all(|code| code == Some(0));
    entry.is_stopped() && entry.task.stopped_reason() != Some(stop::REQUESTED) && !is_done
}

fn text(raw: &str) -> String {
    raw.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;").replace('\'', "&#39;")
}

#[cfg(test)]
mod tests {
    use aws_sdk_ecs::types::{Tag, Task};

    use super::*;

    #[test]
    fn text_from_ecs_stays_text() {
        let tags = [("ManagedBy", "Mirage"), ("Subdomain", "shop")]
            .map(|(key, value)| Tag::builder().key(key).value(value).build());
        let task = Task::builder().set_tags(Some(tags.into())).desired_status("STOPPED").stopped_reason("<script>\"");
        let listing = Listing { previews: Vec::new(), domain: &"dev.test".parse().unwrap(), port: None };
        let page = listing.render(&[], &[Entry::new(task.build()).unwrap()]);
        assert!(page.contains("&lt;script&gt;&quot;") && !page.contains("<script"), "{page}");
    }
}
