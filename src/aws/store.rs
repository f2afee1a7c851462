//! Whole objects, on disk or in S3.

use std::fmt::Write as _;
use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use super::signed::{Answer, checked};
use super::{Aws, Error, Kind};
use crate::config::Location;
use crate::net::files;

const LOCK: &str = ".lock";

pub struct Object {
    pub bytes: Vec<u8>,
    etag: Option<String>,
}

impl Aws {
    /// Reads an object; `None` if there is none. From disk it reads at most one byte past `limit`.
    pub async fn read(&self, location: &Location, limit: usize) -> Result<Option<Object>, Error> {
        let object = match location {
            Location::Disk(path) => {
                let path = path.clone();
                on_disk("read", move || Ok(Object { bytes: files::read(&path, limit)?, etag: None })).await
            }
            Location::S3 { bucket, key } => {
                let answer = self.s3("s3:GetObject", bucket, key, None, Vec::new()).await;
                answer.map(|answer| Object { etag: answer.headers.get("etag").map(str::to_owned), bytes: answer.body })
            }
        };
        match object {
            Err(error) if error.kind == Kind::NotFound => Ok(None),
            other => other.map(Some),
        }
    }

    /// Replaces `old`, or without it makes a new object. `false` if another replica wrote or deleted it first.
    pub async fn write(&self, location: &Location, bytes: Vec<u8>, old: Option<&Object>) -> Result<bool, Error> {
        match location {
            Location::Disk(path) => {
                let path = path.clone();
                let expected = old.map(|old| old.bytes.clone());
                let lock = path.with_file_name(LOCK);
                on_disk("write", move || files::run(&lock, move || replace(&path, &bytes, expected))).await
            }
            Location::S3 { bucket, key } => {
                let header = old.map_or(("if-none-match", "*"), |old| ("if-match", old.etag.as_deref().unwrap_or("*")));
                match self.s3("s3:PutObject", bucket, key, Some(header), bytes).await {
                    Ok(_) => Ok(true),
                    // If the object has been deleted, S3 answers `If-Match` with 404, not 412.
                    Err(error) if error.kind == Kind::Conflict || (error.kind == Kind::NotFound && old.is_some()) => {
                        Ok(false)
                    }
                    Err(error) => Err(error),
                }
            }
        }
    }

    async fn s3(
        &self,
        action: &'static str,
        bucket: &str,
        key: &str,
        condition: Option<(&str, &str)>,
        body: Vec<u8>,
    ) -> Result<Answer, Error> {
        let mut region = None;
        loop {
            let endpoint = self.endpoint(action, region.as_deref()).await?;
            // A dot in the bucket's name would not match S3's wildcard certificate.
            let url = if endpoint.custom || bucket.contains('.') {
                format!("{}/{bucket}/{}", endpoint.url, escape(key))
            } else {
                format!("{}/{}", endpoint.url.replacen("://", &format!("://{bucket}."), 1), escape(key))
            };
            let request = match condition {
                Some((name, value)) => http::Request::put(url).header(name, value),
                None => http::Request::get(url),
            };
            let answer = self.send(action, &endpoint.region, request, body.clone()).await;
            let failed = answer.as_ref().ok().filter(|answer| answer.status >= 300 && region.is_none());
            match failed.and_then(|answer| answer.headers.get("x-amz-bucket-region")) {
                Some(home)
                    if home != endpoint.region && home.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-') =>
                {
                    region = Some(home.to_owned());
                }
                _ => return checked(action, answer),
            }
        }
    }
}

fn escape(key: &str) -> String {
    key.bytes().fold(String::new(), |mut escaped, byte| {
        if byte.is_ascii_alphanumeric() || b"-._~/".contains(&byte) {
            escaped.push(byte.into())
        } else {
            _ = write!(escaped, "%{byte:02X}")
        }
        escaped
    })
}

/// Runs off the control thread, since a network file system can hang.
async fn on_disk<T: Send + 'static>(
    action: &'static str,
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Result<T, Error> {
    files::unblock(work).await.map_err(|error| {
        let kind = match error.kind() {
            io::ErrorKind::NotFound => Kind::NotFound,
            io::ErrorKind::TimedOut => Kind::Unanswered,
            _ => Kind::Other,
        };
        Error::new(action, kind, error)
    })
}

/// A reader sees the old content or the new, also after a crash or on a full disk. `false` if the old content
/// is not the `expected` one. Only the owner can read the file, since it may hold a key.
fn replace(path: &Path, bytes: &[u8], expected: Option<Vec<u8>>) -> io::Result<bool> {
    path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
    // The flag makes a pipe in place of a file an error, and changes nothing for a file.
    let private = || File::options().write(true).create(true).mode(0o600).custom_flags(libc::O_NONBLOCK).clone();
    // The lock ends with its process, and holds across the clients of an EFS file system.
    let lock = private().open(path.with_file_name(LOCK))?;
    lock.lock()?;
    match std::fs::read(path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
        current if current.as_ref().ok() != expected.as_ref() => return Ok(false),
        _ => {}
    }
    let draft = path.with_file_name(".draft");
    let written = (private().truncate(true).open(&draft))
        .and_then(|mut file| file.write_all(bytes).and_then(|()| file.sync_all()))
        .and_then(|()| std::fs::rename(&draft, path));
    written.map(|()| true).inspect_err(|_| _ = std::fs::remove_file(&draft))
}
