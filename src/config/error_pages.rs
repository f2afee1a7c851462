//! `error_pages` and `maintenance`.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;

use super::fault::refuse;
use super::{Cidr, Fault, Span, Statuses, Template, text};

/// Each answer with a page copies it.
const LARGEST_PAGE: usize = 256 << 10;

/// What a client gets for some statuses. Give one of `file`, `body` and `redirect`.
#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ErrorPage {
    /// Statuses or ranges from 400 up.
    pub status: Vec<Statuses>,
    /// A text file, which is read when the configuration is.
    pub file: Option<String>,
    #[serde(deserialize_with = "super::template::optional_body")]
    pub body: Option<Template>,
    /// Sends a 302 to this address.
    pub redirect: Option<Template>,
    /// Default: by the file's ending, else HTML.
    pub content_type: Option<String>,
    /// It also replaces the backend's own responses with these statuses.
    pub backend: bool,
}

/// Answers with 503 in place of the route's backend.
#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Maintenance {
    /// When clients are told to come back. Default: 1m.
    pub retry_after: Option<Span>,
    /// Clients in these networks are served as usual.
    pub except: Vec<Cidr>,
}

/// The text of each page's `file`, by its path.
pub type PageFiles = BTreeMap<String, String>;

impl ErrorPage {
    pub fn covers(&self, status: u16) -> bool {
        self.status.iter().any(|statuses| statuses.0.contains(&status))
    }

    pub fn content_type(&self) -> &str {
        let ending = self.file.as_ref().and_then(|path| path.rsplit_once('.')).map(|(_, it)| it.to_ascii_lowercase());
        self.content_type.as_deref().unwrap_or(match ending.as_deref() {
            Some("json") => "application/json",
            Some("xml") => "application/xml; charset=utf-8",
            Some("txt") => "text/plain; charset=utf-8",
            _ => "text/html; charset=utf-8",
        })
    }
}

/// The fault's path is within `error_pages`.
pub(super) fn check(pages: &[ErrorPage]) -> Result<(), Fault> {
    for (at, page) in pages.iter().enumerate() {
        check_page(page).map_err(|fault| fault.under(at))?;
    }
    Ok(())
}

fn check_page(page: &ErrorPage) -> Result<(), Fault> {
    if page.status.is_empty() || page.status.iter().any(|statuses| *statuses.0.start() < 400) {
        return refuse("status", "name statuses from 400 to 599, like [404] or [500-599]");
    }
    if [page.file.is_some(), page.body.is_some(), page.redirect.is_some()].iter().filter(|it| **it).count() != 1 {
        return Err(Fault::new("give exactly one of `file`, `body` and `redirect`"));
    }
    let is_media_type = |text: &str| text.contains('/') && text.bytes().all(|byte| matches!(byte, b' '..=b'~'));
    if !is_media_type(page.content_type()) {
        return refuse("content_type", "write a media type, like application/json");
    }
    Ok(())
}

/// Reads those files that are not in `files` yet. The fault's path is within `error_pages`.
pub(super) fn read_files(pages: &[ErrorPage], files: &mut PageFiles) -> Result<(), Fault> {
    for (at, page) in pages.iter().enumerate() {
        if let Some(path) = page.file.as_ref().filter(|path| !files.contains_key(*path)) {
            let text = read(path).map_err(|cause| Fault::new(cause).under("file").under(at))?;
            files.insert(path.clone(), text);
        }
    }
    Ok(())
}

fn read(path: &str) -> Result<String, String> {
    let bytes = text::read(path).map_err(|error| format!("cannot read `{path}`: {error}"))?;
    if bytes.len() > LARGEST_PAGE {
        return Err(format!("`{path}` is larger than the limit of 256 KiB"));
    }
    text::decode(&bytes).map_err(|fault| format!("`{path}` is not text: {}", fault.message))
}
