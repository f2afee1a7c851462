//! The SQS queue that brings a replica its events.
//!
//! SQS gives a message to one consumer, so each replica makes its own queue and subscribes it to the
//! topic. It renews a tag on that queue, by which the others can tell when it was left behind.

use std::time::Duration;

use serde_json::{Value, json};

use super::signed::{LONG_POLL, region, xml_text};
use super::{Aws, Error, Kind};
use crate::telemetry::unix_seconds;

const ALIVE_TAG: &str = "berthgate-alive";
const SUBSCRIPTION_TAG: &str = "berthgate-subscription";
/// A replica that has not renewed its tag for this long is gone.
const ORPHANED: Duration = Duration::from_secs(3600);
/// SQS promises that a new queue can be used only after this.
const SETTLING: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Queue {
    url: String,
    subscription: Option<String>,
}

impl Queue {
    pub fn existing(url: &str) -> Self {
        Self { url: url.to_owned(), subscription: None }
    }

    pub async fn create(aws: &Aws, topic: &str) -> Result<Self, Error> {
        let input = json!({
            "QueueName": format!("{}{:016x}", prefix(topic), fastrand::u64(..)),
            // Polling is the truth, so an old event is worth nothing.
            "Attributes": {"MessageRetentionPeriod": "60", "SqsManagedSseEnabled": "true"},
            "tags": {ALIVE_TAG: unix_seconds().to_string()},
        });
        let mut queue =
            Self::existing(aws.json("sqs:CreateQueue", input).await?["QueueUrl"].as_str().unwrap_or_default());
        match queue.subscribe(aws, topic).await {
            Ok(()) => Ok(queue),
            Err(error) => {
                _ = queue.remove(aws).await;
                Err(error)
            }
        }
    }

    async fn subscribe(&mut self, aws: &Aws, topic: &str) -> Result<(), Error> {
        let read = || self.call(aws, "sqs:GetQueueAttributes", json!({"AttributeNames": ["QueueArn"]}));
        let attributes = match read().await {
            Err(error) if error.kind == Kind::NotFound => {
                tokio::time::sleep(SETTLING).await;
                read().await?
            }
            answer => answer?,
        };
        let arn = attributes["Attributes"]["QueueArn"].as_str().unwrap_or_default();
        let policy = json!({"Version": "2012-10-17", "Statement": [{
            "Effect": "Allow", "Principal": {"Service": "sns.amazonaws.com"}, "Action": "sqs:SendMessage",
            "Resource": arn, "Condition": {"ArnEquals": {"aws:SourceArn": topic}},
        }]});
        self.call(aws, "sqs:SetQueueAttributes", json!({"Attributes": {"Policy": policy.to_string()}})).await?;
        let fields = [("TopicArn", topic), ("Protocol", "sqs"), ("Endpoint", arn), ("ReturnSubscriptionArn", "true")];
        self.subscription = xml_text(&aws.query("sns:Subscribe", region(topic), &fields).await?, "SubscriptionArn");
        self.renew(aws).await
    }

    /// Waits for messages, and takes them off the queue once `handle` has seen each body.
    pub async fn receive(&self, aws: &Aws, mut handle: impl FnMut(&str)) -> Result<(), Error> {
        let input = json!({"MaxNumberOfMessages": 10, "WaitTimeSeconds": LONG_POLL.as_secs()});
        let answer = self.call(aws, "sqs:ReceiveMessage", input).await?;
        let Some(messages) = answer["Messages"].as_array().filter(|messages| !messages.is_empty()) else {
            return Ok(());
        };
        messages.iter().filter_map(|message| message["Body"].as_str()).for_each(&mut handle);
        let entries = messages.iter().enumerate();
        let entries =
            entries.map(|(at, message)| json!({"Id": at.to_string(), "ReceiptHandle": message["ReceiptHandle"]}));
        self.call(aws, "sqs:DeleteMessageBatch", json!({"Entries": entries.collect::<Vec<_>>()})).await.map(drop)
    }

    pub async fn renew(&self, aws: &Aws) -> Result<(), Error> {
        let tags = json!({ALIVE_TAG: unix_seconds().to_string(), SUBSCRIPTION_TAG: self.subscription.as_deref().unwrap_or_default()});
        self.call(aws, "sqs:TagQueue", json!({"Tags": tags})).await.map(drop)
    }

    pub async fn remove(&self, aws: &Aws) -> Result<(), Error> {
        let unsubscribed = match self.subscription.as_deref() {
            Some(arn) => aws.query("sns:Unsubscribe", region(arn), &[("SubscriptionArn", arn)]).await.map(drop),
            None => Ok(()),
        };
        let deleted = self.call(aws, "sqs:DeleteQueue", json!({})).await.map(drop);
        [unsubscribed, deleted]
            .into_iter()
            .filter_map(Result::err)
            .find(|e| e.kind != Kind::NotFound)
            .map_or(Ok(()), Err)
    }

    /// Removes the queues that dead replicas left on this topic. One without berthgate's tag is never touched.
    pub async fn sweep(aws: &Aws, topic: &str) -> Result<(), Error> {
        let listed = aws.json("sqs:ListQueues", json!({"QueueNamePrefix": prefix(topic)})).await?;
        for url in listed["QueueUrls"].as_array().into_iter().flatten().filter_map(Value::as_str) {
            let mut queue = Self::existing(url);
            let tags = match queue.call(aws, "sqs:ListQueueTags", json!({})).await {
                Err(error) if error.kind == Kind::NotFound => continue,
                answer => answer?["Tags"].take(),
            };
            let alive = tags[ALIVE_TAG].as_str().and_then(|time| time.parse::<u64>().ok());
            if alive.is_some_and(|alive| unix_seconds().saturating_sub(alive) > ORPHANED.as_secs()) {
                let own = |arn: &&str| arn.strip_prefix(topic).is_some_and(|id| id.starts_with(':'));
                queue.subscription = tags[SUBSCRIPTION_TAG].as_str().filter(own).map(str::to_owned);
                queue.remove(aws).await?;
                tracing::info!("removed the event queue of a replica that is gone: {url}");
            }
        }
        Ok(())
    }

    async fn call(&self, aws: &Aws, action: &'static str, mut input: Value) -> Result<Value, Error> {
        input["QueueUrl"] = self.url.as_str().into();
        aws.json_in(action, home(&self.url), input).await
    }
}

impl Aws {
    pub async fn publish(&self, topic: &str, subject: &str, message: &str) -> Result<(), Error> {
        // SNS refuses a subject with a control character or with 100 characters.
        let subject: String = subject.chars().filter(|c| !c.is_control()).take(99).collect();
        let fields = [("TopicArn", topic), ("Subject", &subject), ("Message", message)];
        self.query("sns:Publish", region(topic), &fields).await.map(drop)
    }
}

/// How the names of a topic's queues begin.
pub fn prefix(topic: &str) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, topic.as_bytes());
    format!("berthgate-{:08x}-", digest.as_ref()[..4].iter().fold(0u32, |sum, byte| sum << 8 | u32::from(*byte)))
}

/// The region in `https://sqs.REGION.amazonaws.com/…`. A queue is unknown in any other.
fn home(url: &str) -> Option<&str> {
    let (region, domain) = url.strip_prefix("https://sqs.")?.split('/').next()?.split_once('.')?;
    domain.starts_with("amazonaws.").then_some(region)
}
