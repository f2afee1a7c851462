//! Opens the output that `access_log` names, away from the control thread.

use std::fs::File;
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::sink::{Output, Sink};
use crate::net::files;

/// Points `log` at `stdout`, `none` or a path. Doing so again follows a rotated file.
///
/// After an error the last output stays. A pipe without a reader gives [`io::ErrorKind::BrokenPipe`].
pub async fn open(log: &Sink, target: &str) -> io::Result<()> {
    let target = target.trim();
    if target.eq_ignore_ascii_case("none") {
        log.close();
    } else if target.eq_ignore_ascii_case("stdout") {
        log.direct(Output::standard(io::stdout()));
    } else {
        let path = PathBuf::from(target);
        let output = files::unblock(move || files::run(&path.clone(), move || append_to(&path))).await?;
        log.direct(output);
    }
    Ok(())
}

fn append_to(path: &Path) -> io::Result<Output> {
    // Opening a pipe waits for a reader. The probe fails instead, and stays open so that a reader sees no end.
    let _probe = if files::is_pipe(path) { Some(probe_pipe(path)?) } else { None };
    let file = File::options().create(true).append(true).open(path)?;
    let metadata = file.metadata()?;
    Ok(Output { file: Some((metadata.dev(), metadata.ino())), writer: Box::new(file) })
}

fn probe_pipe(path: &Path) -> io::Result<File> {
    match File::options().write(true).custom_flags(libc::O_NONBLOCK).open(path) {
        Err(error) if error.raw_os_error() == Some(libc::ENXIO) => {
            Err(io::Error::new(io::ErrorKind::BrokenPipe, "it is a pipe that nothing reads; start its reader"))
        }
        opened => opened,
    }
}
