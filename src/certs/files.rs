//! `certificates`: PEM files, read again when they change.

use std::sync::Arc;
use std::time::Duration;

use super::{CertStore, Certificate};
use crate::config::{CertificateFiles, text};
use crate::telemetry::{Problem, problems};

type Contents = [Vec<u8>; 2];

/// The error names the file.
pub fn load(files: &CertificateFiles) -> Result<Certificate, String> {
    parse(files, &read(files)?)
}

/// Serves `certificates` and follows their files. One that turns faulty is reported, and the last good one stays.
pub fn watch(
    cert_store: &'static CertStore,
    list: Vec<CertificateFiles>,
    certificates: Vec<Certificate>,
) -> impl Future<Output = ()> {
    let mut serving: Vec<_> = certificates.into_iter().map(Arc::new).collect();
    cert_store.replace("file", serving.clone());
    let list = Arc::new(list);
    async move {
        let mut seen = vec![None; list.len()];
        loop {
            let files = list.clone();
            let Ok(all) = tokio::task::spawn_blocking(move || files.iter().map(read).collect::<Vec<_>>()).await else {
                return;
            };
            let mut faults = Vec::new();
            for (at, (files, contents)) in list.iter().zip(all).enumerate() {
                let swapped = contents.and_then(|contents| {
                    if seen[at].as_ref() != Some(&contents) {
                        let next = parse(files, &contents)?;
                        // Anything is better than an expired one, and an expired one than nothing.
                        if serving[at].check_dates().is_ok() {
                            next.check_dates()?;
                        }
                        if seen[at].replace(contents).is_some() {
                            tracing::info!("{} is read again", files.cert_file);
                        }
                        serving[at] = Arc::new(next);
                        cert_store.replace("file", serving.clone());
                    }
                    Ok(())
                });
                let outcome = swapped.map_err(|cause| format!("{cause} (the last good certificate stays)"));
                faults.extend(
                    outcome.and(serving[at].check_dates()).err().map(|cause| Problem::new(&files.cert_file, cause)),
                );
            }
            problems::report("certificates", faults);
            if list.is_empty() {
                return;
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }
}

fn read(files: &CertificateFiles) -> Result<Contents, String> {
    let read = |path: &String| text::read(path).map_err(|error| format!("cannot read {path}: {error}"));
    Ok([read(&files.cert_file)?, read(files.key_file.as_ref().unwrap_or(&files.cert_file))?])
}

fn parse(files: &CertificateFiles, [chain, key]: &Contents) -> Result<Certificate, String> {
    Certificate::parse(chain, key).map_err(|cause| match &files.key_file {
        Some(key_file) => format!("{} with {key_file}: {cause}", files.cert_file),
        None => format!("{}: {cause}", files.cert_file),
    })
}
