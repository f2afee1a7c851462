//! `basic`: one user, or an htpasswd file. That is read for each check, so a change needs no reload.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, SHA256, digest};
use tokio::sync::Semaphore;

use super::credential_cache::CredentialCache;
use super::identity::Identity;
use super::{Answer, AuthRequest, Verdict};
use crate::config::{Basic, Secret, text};
use crate::telemetry::problems;

const KINDS: [&str; 8] = ["$2y$", "$2b$", "$2a$", "$apr1$", "$1$", "$5$", "$6$", "{SHA}"];
/// SHA-crypt's cost grows with the square of the length.
const LONGEST_LOGIN: usize = 512;

/// So that guessing passwords takes one core at most.
static HASHING: Semaphore = Semaphore::const_new(1);

pub struct Users {
    name: String,
    spec: Basic,
    cache: CredentialCache,
}

impl Users {
    pub fn new(name: &str, spec: &Basic) -> Self {
        Self { name: name.to_owned(), spec: spec.clone(), cache: CredentialCache::default() }
    }

    pub fn authenticate(self: &Arc<Self>, request: &AuthRequest<'_>) -> Verdict {
        let login = request.credentials("basic").and_then(|login| STANDARD.decode(login).ok());
        let Some(login) = login.filter(|login| login.len() <= LONGEST_LOGIN) else { return self.refusal().into() };
        // A digest, so that neither memory nor the time of a look-up holds the password.
        let key = digest(&SHA256, &login);
        let Some(file) = &self.spec.users_file else { return self.only_user(key.as_ref()) };
        self.cache.get(key.as_ref()).unwrap_or_else(|| {
            let users = self.clone();
            let file = file.clone();
            Verdict::Later(Box::pin(async move {
                let Ok(_permit) = tokio::time::timeout(super::http::TIMEOUT, HASHING.acquire()).await else {
                    return Answer::Unavailable("too many passwords are being checked").into();
                };
                if let Some(verdict) = users.cache.get(key.as_ref()) {
                    return verdict;
                }
                let checked =
                    tokio::task::spawn_blocking(move || read(&file).map(|entries| check(&entries, &login))).await;
                let checked = checked.unwrap_or_else(|error| Err(error.to_string()));
                problems::outcome(&format!("auth.{}", users.name), &checked);
                let user = checked.map_err(|_| Answer::Unavailable("the list of users cannot be read"));
                let identity = user.and_then(|user| Identity::new(&user.ok_or_else(|| users.refusal())?, None, None));
                identity.map_or_else(Verdict::from, |identity| users.cache.put(key.as_ref(), identity, u64::MAX))
            }))
        })
    }

    fn only_user(&self, sent: &[u8]) -> Verdict {
        let known = self.spec.user.as_ref().zip(self.spec.password.as_ref().and_then(Secret::reveal));
        let right =
            known.filter(|(user, password)| digest(&SHA256, format!("{user}:{password}").as_bytes()).as_ref() == sent);
        let identity = right.ok_or_else(|| self.refusal()).and_then(|(user, _)| Identity::new(user, None, None));
        identity.map_or_else(Verdict::from, |identity| Verdict::Pass(Arc::new(identity), Vec::new()))
    }

    fn refusal(&self) -> Answer {
        Answer::Unauthorized(
            "a user name and a password are needed",
            Some(format!("Basic realm=\"{}\", charset=\"UTF-8\"", self.name)),
        )
    }
}

/// Users and their hashes. An error names the line, and never quotes it.
pub fn read(file: &str) -> Result<Vec<(String, String)>, String> {
    let bytes = text::read(file).map_err(|error| format!("cannot read {file}: {error}"))?;
    let text = text::decode(&bytes).map_err(|fault| fault.in_file(file))?;
    let lines = text.lines().map(str::trim).zip(1..).filter(|(line, _)| !line.is_empty() && !line.starts_with('#'));
    let entries = lines.map(|(line, number)| match line.split(':').map(str::trim).collect::<Vec<_>>()[..] {
        [user, hash, ..] if !user.is_empty() && KINDS.iter().any(|kind| hash.starts_with(kind)) => {
            Ok((user.to_owned(), hash.to_owned()))
        }
        _ => Err(format!("{file}:{number}: this is not a user with a supported hash; write it with `htpasswd -B`")),
    });
    entries.collect()
}

/// The user, if the password is right. An unknown user costs a hash too, so that time does not tell.
fn check(entries: &[(String, String)], login: &[u8]) -> Option<String> {
    let colon = memchr::memchr(b':', login)?;
    let sent = &login[..colon];
    let password = &login[colon + 1..];
    let (user, hash) = entries.iter().find(|(user, _)| user.as_bytes() == sent).or(entries.first())?;
    let right = match hash.strip_prefix("{SHA}") {
        Some(hash) => {
            let sent = STANDARD.encode(digest(&SHA1_FOR_LEGACY_USE_ONLY, password));
            digest(&SHA256, sent.as_bytes()).as_ref() == digest(&SHA256, hash.as_bytes()).as_ref()
        }
        None => !password.contains(&0) && crypt3_rs::unix::verify(password, hash),
    };
    (right && user.as_bytes() == sent).then(|| user.clone())
}
