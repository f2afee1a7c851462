//! A file and all that it includes, as one tree.

use std::path::{Path, PathBuf};

use super::notes::{Notes, Place};
use super::syntax::{self, Directive, lists};
use crate::config::text;

const MAX_DEPTH: usize = 16;
const MAX_FILES: usize = 2000;
const MAX_BYTES: usize = 16 << 20;

/// Where images keep their configuration. A project's copy of it lies beside the imported file instead.
const HOMES: [&str; 3] = ["/etc/nginx/", "/usr/local/nginx/conf/", "/usr/local/openresty/nginx/conf/"];

/// Files that come with nginx, so that a project seldom has a copy: a name, what is taken in its place, and a note.
const STOCK: [(&str, &str, &str); 3] = [
    (
        "proxy_params",
        "proxy_set_header Host $host; proxy_set_header X-Real-IP $remote_addr; \
         proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for; proxy_set_header X-Forwarded-Proto $scheme;",
        "Debian's is taken, with `Host $host`; older ones have `$http_host`",
    ),
    (
        "mime.types",
        "types { text/html html htm; text/css css; text/xml xml; text/plain txt; application/javascript js; \
         application/json json; image/gif gif; image/jpeg jpeg jpg; image/png png; image/svg+xml svg; \
         image/x-icon ico; }",
        "the usual types are taken",
    ),
    ("fastcgi_params fastcgi.conf uwsgi_params scgi_params", "", "it serves only a handler that berthgate lacks"),
];

pub fn read(path: &Path, notes: &Notes) -> Result<Vec<Directive>, String> {
    let home = path.parent().unwrap_or(Path::new(""));
    Reader { home, notes, open: Vec::new(), files: 0, bytes: 0 }.file(path, None, 0)
}

struct Reader<'a> {
    home: &'a Path,
    notes: &'a Notes,
    /// The files that led here.
    open: Vec<PathBuf>,
    files: usize,
    bytes: usize,
}

impl Reader<'_> {
    fn file(&mut self, path: &Path, from: Option<&Directive>, depth: usize) -> Result<Vec<Directive>, String> {
        let name = path.display().to_string();
        let refuse = |why: &str| from.map_or(format!("{name}: {why}"), |from| from.says(&format!("{name}: {why}")));
        let identity = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        if self.open.contains(&identity) {
            return Err(refuse("the file includes itself; break the loop"));
        }
        let bytes = text::read(path).map_err(|error| refuse(&format!("cannot read it: {error}")))?;
        self.files += 1;
        self.bytes += bytes.len();
        if self.open.len() > MAX_DEPTH || self.files > MAX_FILES || self.bytes > MAX_BYTES {
            return Err(refuse(&format!("includes pass the limit of {MAX_DEPTH} deep, {MAX_FILES} files or 16 MiB")));
        }
        let text = text::decode(&bytes).map_err(|fault| fault.in_file(&name))?;
        self.open.push(identity);
        let directives = self.expand(syntax::parse(&text, &name, depth)?, depth);
        self.open.pop();
        directives
    }

    fn expand(&mut self, directives: Vec<Directive>, depth: usize) -> Result<Vec<Directive>, String> {
        let mut expanded = Vec::new();
        for mut directive in directives {
            if directive.name == "include" {
                expanded.extend(self.included(&directive, depth)?);
            } else {
                directive.block = directive.block.map(|block| self.expand(block, depth + 1)).transpose()?;
                expanded.push(directive);
            }
        }
        Ok(expanded)
    }

    fn included(&mut self, include: &Directive, depth: usize) -> Result<Vec<Directive>, String> {
        let [wanted] = &include.args[..] else { return Err(include.says("give one file; is a `;` missing?")) };
        if wanted.contains("modules-enabled/") || wanted.contains("nginx/modules/") {
            self.notes.harmless(include, &format!("{wanted} is not read; each directive of a module is reported"));
            return Ok(Vec::new());
        }
        let paths = self.find(include, wanted)?;
        if paths.is_empty() {
            return self.stand_in(include, wanted);
        }
        let mut directives = Vec::new();
        for path in paths {
            directives.extend(self.file(&path, Some(include), depth)?);
        }
        Ok(directives)
    }

    /// What is taken for an `include` that finds no file.
    fn stand_in(&self, include: &Directive, wanted: &str) -> Result<Vec<Directive>, String> {
        let name = wanted.rsplit('/').next().unwrap_or(wanted);
        if let Some((_, text, note)) = STOCK.iter().find(|(names, ..)| lists(names, name)) {
            self.notes.harmless(include, &format!("{wanted} is not beside this file; {note}"));
            let placed =
                |directive| Directive { line: include.line, implied_by: Some(include.name.clone()), ..directive };
            return Ok(syntax::parse(text, &include.file, 0)?.into_iter().map(placed).collect());
        }
        if !wanted.contains(['*', '?', '[']) {
            // It may hold access rules, so going on without it could open something.
            let place = self.home.join(relative(wanted));
            return Err(include.says(&format!("there is no file {}; copy it there", place.display())));
        }
        self.notes.changes(include, &format!("no file matches {wanted}; if the image has some, copy them here"));
        Ok(Vec::new())
    }

    fn find(&self, include: &Directive, wanted: &str) -> Result<Vec<PathBuf>, String> {
        let relative = relative(wanted);
        let mut places = vec![(self.home, relative)];
        if ["conf.d", "sites-enabled", "sites-available", "templates"].iter().any(|name| self.home.ends_with(name)) {
            places.extend(self.home.parent().map(|above| (above, relative)));
        }
        for (directory, name) in places {
            let pattern = Path::new(&glob::Pattern::escape(&directory.to_string_lossy())).join(name);
            #[cfg(fuzzing)]
            crate::config::sandbox::confine(&pattern).map_err(|error| error.to_string())?;
            let found = glob::glob(&pattern.to_string_lossy().replace("**", "*"));
            let hidden = |path: &PathBuf| path.file_name().is_some_and(|it| it.as_encoded_bytes().starts_with(b"."));
            let files: Vec<_> = (found.map_err(|error| include.says(error.msg))?.flatten())
                .filter(|path| path.is_file() && (!hidden(path) || path.ends_with(name)))
                .take(MAX_FILES + 1)
                .collect();
            if !files.is_empty() {
                return Ok(files);
            }
        }
        Ok(Vec::new())
    }
}

fn relative(wanted: &str) -> &str {
    HOMES.iter().find_map(|home| wanted.strip_prefix(home)).unwrap_or(wanted)
}
