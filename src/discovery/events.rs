//! ECS task events. A stop takes its task out at once; any other event is a reason to look.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::Value;
use tokio::task::JoinHandle;

use super::{InventoryStore, Source, short_name};
use crate::aws::{self, Aws, Queue};
use crate::config::Events;
use crate::telemetry::problems;

const SUBJECT: &str = "discovery.events";
const HOUSEKEEPING: Duration = Duration::from_secs(600);

pub struct Listener {
    aws: Arc<Aws>,
    task: JoinHandle<()>,
    /// The queue that this replica made, and must remove.
    own: Arc<Mutex<Option<Queue>>>,
}

impl Listener {
    pub fn start(aws: Arc<Aws>, store: Arc<InventoryStore>, events: Events) -> Self {
        let own = Arc::<Mutex<Option<Queue>>>::default();
        let client = aws.clone();
        let queue = own.clone();
        let task = tokio::spawn(async move {
            let mut pause = Duration::ZERO;
            let mut tidied = None;
            loop {
                let outcome = receive(&client, &store, &events, &queue, &mut tidied).await;
                problems::outcome(SUBJECT, &outcome);
                pause = if outcome.is_ok() {
                    Duration::ZERO
                } else {
                    (pause * 2).clamp(Duration::from_secs(1), Duration::from_secs(60))
                };
                tokio::time::sleep(pause).await;
            }
        });
        Self { aws, task, own }
    }

    pub async fn stop(self) {
        self.task.abort();
        problems::report(SUBJECT, []);
        let Some(queue) = self.own.lock().take() else { return };
        if let Err(error) = queue.remove(&self.aws).await {
            tracing::warn!("the event queue stays until another replica removes it: {error}");
        }
    }
}

async fn receive(
    aws: &Aws,
    store: &InventoryStore,
    events: &Events,
    own: &Mutex<Option<Queue>>,
    tidied: &mut Option<Instant>,
) -> Result<(), aws::Error> {
    let Some(topic) = &events.topic_arn else {
        return Queue::existing(events.queue_url.as_deref().unwrap_or_default())
            .receive(aws, |body| apply(store, body))
            .await;
    };
    let known = own.lock().clone();
    let queue = match known {
        Some(queue) => queue,
        None => {
            let queue = Queue::create(aws, topic).await?;
            tracing::info!("receiving task events from {topic}");
            own.lock().insert(queue).clone()
        }
    };
    if tidied.is_none_or(|time| time.elapsed() > HOUSEKEEPING) {
        *tidied = Some(Instant::now());
        problems::outcome("discovery.events clean-up", &queue.renew(aws).await.and(Queue::sweep(aws, topic).await));
    }
    let received = queue.receive(aws, |body| apply(store, body)).await;
    if received.as_ref().is_err_and(|error| error.kind == aws::Kind::NotFound) {
        own.lock().take();
        _ = queue.remove(aws).await;
    }
    received
}

/// Takes an event as EventBridge sends it, bare or inside SNS's envelope. Anything else is ignored.
fn apply(store: &InventoryStore, body: &str) {
    let message: Value = serde_json::from_str(body).unwrap_or_default();
    let event = message["Message"].as_str().and_then(|inner| serde_json::from_str(inner).ok()).unwrap_or(message);
    let text = |key: &str| event["detail"][key].as_str();
    let Some((cluster, task)) = text("clusterArn").zip(text("taskArn")) else { return };
    let is_its_cluster =
        |source: &Source| matches!(source, Source::Cluster(name) if short_name(name) == short_name(cluster));
    if !store.ages().iter().any(|(source, _)| is_its_cluster(source)) {
        return;
    }
    if [text("desiredStatus"), text("lastStatus")].contains(&Some("STOPPED")) {
        store.stop(short_name(task));
    }
    store.refresh(|source| is_its_cluster(source) || matches!(source, Source::Namespace(_)));
}
