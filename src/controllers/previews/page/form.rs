//! The form that launches a preview: empty, or filled in for a relaunch.

use super::escape::text;
use crate::config::{Parameter, Previews};
use crate::controllers::previews::consent;
use crate::controllers::previews::history::History;
use crate::controllers::previews::task_cache::Entry;
use crate::discovery::short_name;

/// Names the task from which a relaunch takes the masked values that are left empty.
pub const SOURCE_FIELD: &str = "page[source]";

struct Form<'a> {
    /// Also begins the ids of its parts, since the page may show two forms.
    id: &'static str,
    spec: &'a Previews,
    /// The task whose launch is repeated.
    source: Option<&'a Entry>,
}

pub fn launcher(spec: &Previews) -> String {
    let form = Form { id: "launcher", spec, source: None };
    let hint = format!("It is served at NAME.{}.", spec.domain);
    let name = form.field("subdomain", "name", "Name", &hint, |shared| {
        format!(r#"<input {shared} required placeholder="my-branch">"#)
    });
    let mut offered: Vec<_> = spec.default_task_definitions.iter().map(String::as_str).collect();
    if offered.is_empty() {
        offered.push("");
    }
    let definitions = form.definitions(&offered, "");
    form.render(consent::NOTHING, "launch", &format!("{name}{}{definitions}", form.parameters()), "Launch")
}

/// `None` if the preview has no task.
pub fn relauncher(spec: &Previews, history: &History) -> Option<String> {
    let tasks = history.current_launch();
    let source = *tasks.first()?;
    let form = Form { id: "relauncher", spec, source: Some(source) };
    let mut confirmed = consent::NOTHING.to_owned();
    let mut effect = "None of its tasks runs now.".to_owned();
    if let Some(newest) = history.running.first() {
        confirmed = consent::label(newest);
        effect = format!("Its tasks were launched {}. They are replaced once the new ones are ready.", newest.age());
    }
    let mut hint = String::new();
    if tasks.len() < source.member.size {
        hint = format!("The launch had {} tasks, and ECS lists only these. Add the others.", source.member.size);
    }
    let definitions: Vec<_> = tasks.iter().map(|entry| short_name(entry.definition())).collect();
    let fields = format!(
        r#"<p>{effect}</p>
<input type="hidden" name="subdomain" value="{name}"><input type="hidden" name="{SOURCE_FIELD}" value="{id}">
{parameters}{definitions}"#,
        name = text(&source.member.name),
        id = text(source.id()),
        parameters = form.parameters(),
        definitions = form.definitions(&definitions, &hint),
    );
    Some(form.render(&confirmed, &format!("relaunch-{}", consent::label(source)), &fields, "Relaunch"))
}

impl Form<'_> {
    /// The server checks the fields, so that nothing is cut and every error has the same voice.
    fn render(&self, confirmed: &str, draft: &str, fields: &str, button: &str) -> String {
        format!(
            r#"<form id="{id}" class="launcher" method="post" action="/launch" data-draft="{draft}" novalidate
autocomplete="off" autocapitalize="none" spellcheck="false">
<input type="hidden" name="{field}" value="{confirmed}">
{fields}<button class="primary">{button}</button>
<p class="failure bad" role="alert"></p><p class="outcome" role="status"></p>
</form>"#,
            id = self.id,
            draft = text(draft),
            field = consent::FIELD,
            confirmed = text(confirmed),
        )
    }

    /// A control with its label, its hint and the place for its error. `control` is given the attributes that tie
    /// them together.
    fn field(&self, name: &str, key: &str, label: &str, hint: &str, control: impl Fn(&str) -> String) -> String {
        let id = format!("{}-{key}", self.id);
        let control = control(&format!(r#"id="{id}" name="{}" aria-describedby="{id}-error {id}-hint""#, text(name)));
        format!(
            r#"<div class="field"><label for="{id}">{label}</label>{control}
<p id="{id}-error" class="error bad"></p><small id="{id}-hint">{hint}</small></div>
"#,
            label = text(label),
            hint = text(hint),
        )
    }

    fn parameters(&self) -> String {
        let mut parameters = self.spec.parameters();
        parameters.sort_by_key(|parameter| parameter.name != "branch");
        parameters.iter().enumerate().map(|(at, parameter)| self.parameter(at, parameter)).collect()
    }

    fn parameter(&self, at: usize, parameter: &Parameter) -> String {
        let earlier = self.source.and_then(|entry| entry.parameter(parameter));
        let value = earlier.or(parameter.default.as_deref()).unwrap_or_default();
        let required = if parameter.required && value.is_empty() { " required" } else { "" };
        let mut hint = parameter.description.clone().unwrap_or_default();
        if parameter.mask && !value.is_empty() {
            let kept = if earlier.is_some() { "the value that it has" } else { "the default" };
            hint += if hint.is_empty() || hint.ends_with('.') { " " } else { ". " };
            hint += &format!("Leave it empty to keep {kept}.");
        }
        self.field(&parameter.name, &at.to_string(), &parameter.name, hint.trim(), |shared| {
            if parameter.mask {
                format!(r#"<input {shared} type="password" autocomplete="new-password"{required}>"#)
            } else if parameter.options.is_empty() {
                format!(r#"<input {shared} value="{}"{required}>"#, text(value))
            } else {
                format!("<select {shared}{required}>{}</select>", options(parameter, value))
            }
        })
    }

    fn definitions(&self, names: &[&str], warning: &str) -> String {
        let id = format!("{}-definitions", self.id);
        let inputs = names.iter().map(|name| {
            format!(
                r#"<input name="taskdef" value="{}" aria-label="Task definition"
aria-describedby="{id}-error {id}-hint">"#,
                text(name)
            )
        });
        format!(
            r#"<fieldset class="field"><legend>Task definitions</legend>{inputs}
<p id="{id}-error" class="error bad"></p><p class="warn">{warning}</p>
<small id="{id}-hint">Write family:revision, or only the family for its newest revision.</small>
<button type="button" class="another">Add another</button></fieldset>
"#,
            inputs = inputs.collect::<String>(),
        )
    }
}

/// `value` is offered even if it is none of the options: it may be empty, or have come through the API.
fn options(parameter: &Parameter, value: &str) -> String {
    let mut choices: Vec<_> =
        parameter.options.iter().map(|it| (it.value.as_str(), it.label.as_deref().unwrap_or(&it.value))).collect();
    if choices.iter().all(|(own, _)| *own != value) {
        choices.insert(0, (value, value));
    }
    let option = |(own, label): (&str, &str)| {
        let selected = if own == value { " selected" } else { "" };
        format!(r#"<option value="{}"{selected}>{}</option>"#, text(own), text(label))
    };
    choices.into_iter().map(option).collect()
}
