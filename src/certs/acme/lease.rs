//! One replica's right to order, which it holds in the ledger for a short time.

use std::time::Duration;

use tokio::sync::Mutex;

use super::ledger::Ledger;
use super::storage::Storage;
use crate::aws::Object;
use crate::certs::certificate::now;

/// In seconds. It is renewed while an order runs, so this is only how long a dead replica blocks the others.
const LEASE: i64 = 20;

/// The right to order.
pub struct Lease {
    storage: Storage,
    owner: String,
    /// So that this replica's own writes do not race.
    writing: Mutex<()>,
}

impl Lease {
    /// `None` if `name` must wait, or another replica has the lease.
    pub async fn take(
        storage: &Storage,
        mut ledger: Ledger,
        version: Option<Object>,
        name: &str,
    ) -> Result<Option<Self>, String> {
        if ledger.leased_until > now() || ledger.blocked_until(name).is_some() {
            return Ok(None);
        }
        ledger.owner = format!("{:032x}", fastrand::u128(..));
        ledger.leased_until = now() + LEASE;
        let won = storage.replace_ledger(&ledger, version.as_ref()).await?;
        Ok(won.then(|| Self { storage: storage.clone(), owner: ledger.owner, writing: Mutex::new(()) }))
    }

    /// Changes the ledger and renews the lease. It fails if the lease has passed to another replica.
    pub async fn note<T>(&self, change: impl FnOnce(&mut Ledger) -> T) -> Result<T, String> {
        let _writing = self.writing.lock().await;
        let (mut ledger, version) = self.storage.ledger().await?;
        let own = ledger.owner == self.owner;
        ledger.leased_until = now() + LEASE;
        let result = change(&mut ledger);
        if own && self.storage.replace_ledger(&ledger, version.as_ref()).await? {
            Ok(result)
        } else {
            Err("another replica has taken over the order".to_owned())
        }
    }

    /// Runs `work` while the lease can be renewed. Its end waits for a renewal that is under way.
    pub async fn during<T>(&self, work: impl Future<Output = Result<T, String>>) -> Result<T, String> {
        let renew = async {
            let mut renewed = now();
            loop {
                tokio::time::sleep(Duration::from_secs(LEASE as u64 / 4)).await;
                let late = |_| Err("`state` did not answer in time".to_owned());
                match tokio::time::timeout(Duration::from_secs(LEASE as u64 / 2), self.note(|_| ()))
                    .await
                    .unwrap_or_else(late)
                {
                    Ok(()) => renewed = now(),
                    Err(cause) if now() >= renewed + LEASE / 2 => return cause,
                    Err(_) => {}
                }
            }
        };
        let work = async {
            let outcome = work.await;
            (outcome, self.writing.lock().await)
        };
        tokio::select! {
            (outcome, _) = work => outcome,
            cause = renew => Err(cause),
        }
    }

    pub async fn release(self) -> Result<(), String> {
        self.note(|ledger| ledger.leased_until = 0).await
    }
}
