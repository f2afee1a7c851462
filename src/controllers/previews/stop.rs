//! Stops tasks. Every id that comes here is from a description that showed a preview's tags.

use std::sync::Arc;

use super::consent::Consent;
use super::error::{Result, invalid};
use super::fields::Fields;
use super::history::REQUESTED;
use super::manager::Manager;

impl Manager {
    pub(super) async fn terminate(self: Arc<Self>, fields: Fields, consent: Consent) -> Result<()> {
        if let Some(id) = fields.one("id") {
            let entry = self.task_cache.task(id).await?;
            tracing::info!("preview {}: task {} is terminated", entry.member.name, entry.id());
            return self.stop([entry.id()], REQUESTED).await;
        }
        if fields.one("subdomain").is_none() {
            return invalid("id or subdomain is required");
        }
        let name = fields.subdomain()?;
        let _lock = self.locks.lock(&name).await;
        let entries = self.task_cache.tasks_of(&name).await?;
        consent.covers(&entries, &self.spec())?;
        tracing::info!("preview {name}: {} tasks are terminated", entries.len());
        self.stop(entries.iter().map(|entry| entry.id()), REQUESTED).await
    }

    /// Tries them all, and unroutes each at once. The error is the first.
    pub(super) fn stop<'a>(
        &self,
        ids: impl IntoIterator<Item = &'a str>,
        reason: &str,
    ) -> impl Future<Output = Result<()>> {
        let (spec, ids): (_, Vec<_>) = (self.spec(), ids.into_iter().map(str::to_owned).collect());
        async move {
            let mut outcome = Ok(());
            for id in ids {
                let call = self.aws.call("ecs:StopTask", |aws| {
                    aws.ecs.stop_task().cluster(spec.cluster()).task(&id).reason(reason).send()
                });
                let stopped = call.await.map(|_| {
                    self.inventory_store.stop(&id);
                    self.task_cache.note_stop(&id);
                    self.failures.lock().note_stop(&id);
                });
                outcome = outcome.and(stopped.map_err(Into::into));
            }
            // The table is made on this thread too.
            tokio::task::yield_now().await;
            outcome
        }
    }
}
