//! The loop that loads, orders and renews certificates.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use super::ca::Ca;
use super::lease::Lease;
use super::storage::Storage;
use super::{Wanted, order};
use crate::aws::Aws;
use crate::certs::certificate::{date, now};
use crate::certs::{CertStore, Certificate};
use crate::config::{Acme, Location};
use crate::telemetry::{Problem, problems};

/// How often `state` is looked at for a certificate that is missing or due, and in seconds for any other.
const TICK: Duration = Duration::from_secs(2);
const REREAD: i64 = 600;

struct Manager {
    aws: Arc<Aws>,
    cert_store: &'static CertStore,
    settings: Acme,
    storage: Storage,
    ca: Ca,
    managed: BTreeMap<String, Managed>,
    problems: Vec<Problem>,
}

/// One certificate's state. Times are in seconds since 1970.
#[derive(Default)]
struct Managed {
    certificate: Option<Arc<Certificate>>,
    /// Issued, but not in `state` yet.
    unsaved: Option<String>,
    renew_at: i64,
    read_at: i64,
    ask_ca_at: i64,
    /// Before this the ledger allows no order, for this reason.
    blocked: Option<(i64, String)>,
}

pub async fn manage(
    aws: Arc<Aws>,
    cert_store: &'static CertStore,
    settings: Acme,
    state: Location,
    mut wanted: watch::Receiver<Wanted>,
) {
    let storage = Storage::new(aws.clone(), state);
    let ca = Ca::new(&settings);
    let mut manager =
        Manager { aws, cert_store, settings, storage, ca, managed: BTreeMap::new(), problems: Vec::new() };
    // What is in service stays there, even if `state` cannot be read now.
    for (_, certificate) in cert_store.all().into_iter().filter(|(source, _)| *source == "acme") {
        let managed = Managed {
            certificate: Some(certificate.clone()),
            renew_at: usual_renewal(&certificate),
            ..Managed::default()
        };
        manager.managed.insert(certificate.name().to_owned(), managed);
    }
    loop {
        let current = wanted.borrow_and_update().clone();
        let pause = match manager.pass(&current).await {
            Ok(()) => TICK,
            Err(cause) => {
                manager.problems.push(Problem::new("acme", cause));
                5 * TICK
            }
        };
        problems::report("acme", manager.problems.drain(..));
        _ = tokio::time::timeout(pause, wanted.changed()).await;
    }
}

impl Manager {
    async fn pass(&mut self, wanted: &Wanted) -> Result<(), String> {
        self.problems.extend(wanted.refused.iter().map(|cause| Problem::new("acme", cause)));
        self.managed.retain(|name, _| wanted.certificates.contains_key(name));
        let mut due = Vec::new();
        for (name, names) in &wanted.certificates {
            match self.refresh(name, names, false).await {
                Ok(is_due) => due.extend(is_due.then_some((name, names))),
                Err(cause) => self.problems.push(Problem::new(subject(name), cause)),
            }
        }
        let keyed = self.load_key().await;
        // Readiness waits for the first certificates, so a `state` that cannot be read gets its time to recover.
        if keyed.is_ok() || self.managed.values().any(|managed| managed.certificate.is_some()) {
            self.publish();
        }
        keyed?;
        for (name, names) in due {
            if self.managed[name].blocked.as_ref().is_none_or(|(until, _)| now() >= *until) {
                self.order(name, names).await?;
            }
            self.problems
                .extend(self.managed[name].blocked.iter().map(|(_, cause)| Problem::new(subject(name), cause)));
        }
        self.follow_advice().await;
        Ok(())
    }

    async fn load_key(&mut self) -> Result<(), String> {
        if !self.ca.has_key() {
            let thumbprint = self.ca.use_key(self.storage.account_key(&self.settings).await?)?;
            self.cert_store.thumbprint.store(self.settings.zone().is_none().then(|| Arc::new(thumbprint)));
        }
        Ok(())
    }

    /// Brings one certificate in step with `state`, and says whether it must be ordered.
    async fn refresh(&mut self, name: &str, names: &[String], force: bool) -> Result<bool, String> {
        let managed = self.managed.entry(name.to_owned()).or_default();
        if let Some(pem) = &managed.unsaved {
            let own = managed.certificate.as_ref().map(|it| it.not_before);
            if self.storage.certificate(name).await?.map(|stored| stored.not_before) < own {
                self.storage.store(name, pem).await?;
            }
            managed.unsaved = None;
        }
        let blocked = managed.blocked.as_ref().is_some_and(|(until, _)| now() < *until);
        if force || now() >= managed.read_at + REREAD || (managed.is_due(names) && !blocked) {
            let stored = self.storage.certificate(name).await?;
            managed.read_at = now();
            let known = managed.certificate.as_ref().map(|it| &it.key.cert[0]);
            if let Some(stored) = stored.filter(|stored| Some(&stored.key.cert[0]) != known) {
                managed.take(stored);
            }
        }
        Ok(managed.is_due(names))
    }

    /// Orders one certificate, unless another replica has the lease or has just done so.
    async fn order(&mut self, name: &str, names: &[String]) -> Result<(), String> {
        let (ledger, version) = self.storage.ledger().await?;
        self.managed.entry(name.to_owned()).or_default().blocked = ledger.blocked_until(name);
        let Some(lease) = Lease::take(&self.storage, ledger, version, name).await? else { return Ok(()) };
        if self.refresh(name, names, true).await? {
            let replaces = self.managed[name].certificate.as_ref().and_then(|it| it.id.clone());
            tracing::info!("ordering a certificate for {}", names.join(", "));
            let issued = lease.during(order::run(&self.aws, &self.ca, &self.settings, &lease, names, replaces)).await;
            let issued = issued.and_then(|pem| Ok((Certificate::parse(pem.as_bytes(), pem.as_bytes())?, pem)));
            let managed = self.managed.entry(name.to_owned()).or_default();
            let news = match issued {
                Ok((certificate, pem)) => {
                    let news = format!(
                        "the certificate for {name} is issued, and valid until {}",
                        date(certificate.not_after)
                    );
                    let early = managed
                        .certificate
                        .as_ref()
                        .is_some_and(|old| 3 * (now() - old.not_before) < old.not_after - old.not_before);
                    managed.take(certificate);
                    let stored = self.storage.store(name, &pem).await;
                    managed.unsaved = stored.is_err().then_some(pem);
                    // Either would otherwise repeat at once, and use up the CA's limit for these names.
                    let setback = stored.err().or(early.then(|| "it has just been replaced early".to_owned()));
                    lease
                        .note(|ledger| match setback {
                            Some(cause) => _ = ledger.failed(name, &cause, None),
                            None => ledger.succeeded(name),
                        })
                        .await?;
                    tracing::info!("{news}");
                    ("certificate issued", news)
                }
                Err(cause) => {
                    managed.blocked =
                        lease.note(|ledger| ledger.failed(name, &cause, self.ca.take_retry_after())).await?;
                    ("certificate order failed", format!("the order for {name} failed: {cause}"))
                }
            };
            self.publish();
            if let Some(topic) = &self.settings.notify {
                let sent = self.aws.publish(topic, &format!("berthgate: {}: {name}", news.0), &news.1).await;
                problems::outcome("acme.notify", &sent);
            }
        }
        self.publish();
        lease.release().await
    }

    /// Asks the CA when each certificate should be renewed (ARI). It may want that early, before a revocation.
    async fn follow_advice(&mut self) {
        for managed in self.managed.values_mut().filter(|managed| now() >= managed.ask_ca_at) {
            // RFC 9773, 4.3, forbids asking about one that has expired.
            let Some(certificate) = managed.certificate.as_ref().filter(|it| now() <= it.not_after) else { continue };
            managed.ask_ca_at = now() + 3600;
            if let Some(advice) = self.ca.advice(certificate).await {
                let end = advice.end.min(certificate.not_after - (certificate.not_after - certificate.not_before) / 10);
                managed.renew_at = advice.start.min(end) + spread(certificate, end - advice.start);
                managed.ask_ca_at = now() + advice.again_in.clamp(2, 86_400);
            }
        }
    }

    fn publish(&self) {
        self.cert_store
            .replace("acme", self.managed.values().filter_map(|managed| managed.certificate.clone()).collect());
    }
}

impl Managed {
    fn is_due(&self, names: &[String]) -> bool {
        now() >= self.renew_at
            || self.certificate.as_ref().is_none_or(|it| !names.iter().all(|name| it.names.contains(name)))
    }

    fn take(&mut self, certificate: Certificate) {
        self.renew_at = usual_renewal(&certificate);
        self.certificate = Some(Arc::new(certificate));
        self.ask_ca_at = 0;
        self.blocked = None;
    }
}

fn usual_renewal(certificate: &Certificate) -> i64 {
    let lifetime = certificate.not_after - certificate.not_before;
    certificate.not_after - lifetime / 3 - spread(certificate, lifetime / 30)
}

/// Jitter below `range` that is the same on every replica, since it comes from the certificate's signature.
fn spread(certificate: &Certificate, range: i64) -> i64 {
    certificate.key.cert[0].iter().rev().take(6).fold(0, |sum, byte| sum << 8 | i64::from(*byte)) % range.max(1)
}

fn subject(name: &str) -> String {
    format!("certificate {name}")
}
