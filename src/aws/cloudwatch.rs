//! Counters in CloudWatch, and lines in CloudWatch Logs.

use std::time::{Duration, SystemTime};

use serde_json::json;

use super::signed::xml_text;
use super::{Aws, Error, Kind};

const READ: &str = "cloudwatch:GetMetricData";
const DAY: u64 = 86_400;
/// An answer may have many empty pages.
const MOST_PAGES: usize = 100;

/// A metric with one dimension.
pub struct Counter {
    pub namespace: &'static str,
    pub name: &'static str,
    pub dimension: &'static str,
}

pub struct LogStream {
    pub region: Option<String>,
    pub group: String,
    pub name: String,
}

impl Counter {
    /// How many values one call takes.
    pub const BATCH: usize = 500;

    /// Adds to each of these dimension values, now.
    pub async fn add(&self, aws: &Aws, counts: &[(String, u64)]) -> Result<(), Error> {
        let now = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        let mut fields = vec![("Namespace".to_owned(), self.namespace.to_owned())];
        for ((value, count), at) in counts.iter().zip(1..) {
            let own = [("Value", &*count.to_string()), ("Unit", "Count"), ("Timestamp", &now)];
            let member = |(key, value): (&str, &str)| (format!("MetricData.member.{at}.{key}"), value.to_owned());
            fields.extend(self.metric(value).into_iter().chain(own).map(member));
        }
        aws.query("cloudwatch:PutMetricData", None, &borrowed(&fields)).await.map(drop)
    }

    /// For each of these dimension values, the sum over the last `span`. A partial answer is an error.
    pub async fn sums(&self, aws: &Aws, values: &[String], span: Duration) -> Result<Vec<u64>, Error> {
        let seconds = (span.as_secs() / 60).max(1) * 60;
        let now = SystemTime::now();
        // CloudWatch keeps older data in coarser steps, and answers a finer period with nothing.
        let step = [(62 * DAY, 3600), (14 * DAY, 300)].iter().find(|(age, _)| seconds > *age).map_or(60, |it| it.1);
        let period = seconds.next_multiple_of(step).to_string();
        let time = |key: &str, time| (key.to_owned(), humantime::format_rfc3339_seconds(time).to_string());
        let mut fields =
            vec![time("StartTime", now - Duration::from_secs(seconds)), time("EndTime", now + Duration::from_secs(60))];
        for (value, at) in values.iter().zip(1..) {
            let mut add = |key: &str, value: &str| {
                fields.push((format!("MetricDataQueries.member.{at}.{key}"), value.to_owned()))
            };
            add("Id", &format!("m{at}"));
            add("MetricStat.Period", &period);
            add("MetricStat.Stat", "Sum");
            add("MetricStat.Metric.Namespace", self.namespace);
            self.metric(value).iter().for_each(|(key, value)| add(&format!("MetricStat.Metric.{key}"), value));
        }
        let incomplete = || Error::new(READ, Kind::Other, "the answer is incomplete");
        let mut sums = vec![Sum::default(); values.len()];
        let mut token = None::<String>;
        for _ in 0..MOST_PAGES {
            let mut fields = borrowed(&fields);
            fields.extend(token.as_deref().map(|token| ("NextToken", token)));
            let page = aws.query(READ, None, &fields).await?;
            add_page(&page, &mut sums).ok_or_else(incomplete)?;
            token = xml_text(&page, "NextToken");
            if token.is_none() {
                let whole = sums.iter().map(|sum| sum.complete.then(|| sum.value.ceil() as u64));
                return whole.collect::<Option<_>>().ok_or_else(incomplete);
            }
        }
        Err(incomplete())
    }

    fn metric<'a>(&self, value: &'a str) -> [(&'static str, &'a str); 3] {
        [("MetricName", self.name), ("Dimensions.member.1.Name", self.dimension), ("Dimensions.member.1.Value", value)]
    }
}

#[derive(Clone, Default)]
struct Sum {
    value: f64,
    /// As the last page that named it said.
    complete: bool,
}

fn add_page(xml: &str, sums: &mut [Sum]) -> Option<()> {
    let document = roxmltree::Document::parse(xml.trim_start()).ok()?;
    let results = document.descendants().find(|node| node.has_tag_name("MetricDataResults"))?;
    for result in results.children().filter(roxmltree::Node::is_element) {
        let child = |name| result.children().find(|node| node.has_tag_name(name));
        let status = child("StatusCode")?.text().filter(|status| matches!(*status, "Complete" | "PartialData"))?;
        let at: usize = child("Id")?.text()?.strip_prefix('m')?.parse().ok()?;
        let values = child("Values").into_iter().flat_map(|values| values.children()).filter(|node| node.is_element());
        let more: Option<f64> = values.map(|value| value.text()?.trim().parse::<f64>().ok()).sum();
        let sum = sums.get_mut(at.checked_sub(1)?)?;
        *sum = Sum { value: sum.value + more?, complete: status == "Complete" };
    }
    Some(())
}

fn borrowed(fields: &[(String, String)]) -> Vec<(&str, &str)> {
    fields.iter().map(|(key, value)| (key.as_str(), value.as_str())).collect()
}

impl LogStream {
    /// The last `most` lines from one time to another, oldest first, and whether there may be earlier ones.
    /// Times are in milliseconds since 1970.
    pub async fn last(
        &self,
        aws: &Aws,
        from: Option<i64>,
        to: Option<i64>,
        most: usize,
    ) -> Result<(Vec<(i64, String)>, bool), Error> {
        let mut pages = Vec::new();
        let mut count = 0;
        let mut bytes = 0;
        let mut token = None;
        // AWS refuses a time before 1970, such as Go's zero time.
        let from = from.map(|time| time.max(0));
        let mut more = true;
        while more && count < most && bytes < 8 << 20 && pages.len() < MOST_PAGES {
            let mut input = json!({
                "logGroupName": self.group, "logStreamName": self.name, "startFromHead": false,
                "limit": (most - count).min(10_000), "startTime": from, "endTime": to, "nextToken": token,
            });
            input.as_object_mut().into_iter().for_each(|input| input.retain(|_, value| !value.is_null()));
            let answer = match self.page(aws, input).await {
                // A container that has not started has no stream yet.
                Err(error) if error.kind == Kind::NotFound => return Ok((Vec::new(), false)),
                answer => answer?,
            };
            let events = answer["events"].as_array().into_iter().flatten();
            let lines = events.filter_map(|it| Some((it["timestamp"].as_i64()?, it["message"].as_str()?.to_owned())));
            let lines: Vec<_> = lines.collect();
            count += lines.len();
            bytes += lines.iter().map(|(_, line)| line.len()).sum::<usize>();
            pages.push(lines);
            // The start of the stream shows as the same token again.
            let next = answer["nextBackwardToken"].as_str().map(str::to_owned);
            more = next.is_some() && std::mem::replace(&mut token, next) != token;
        }
        Ok((pages.into_iter().rev().flatten().collect(), more))
    }

    async fn page(&self, aws: &Aws, input: serde_json::Value) -> Result<serde_json::Value, Error> {
        aws.pacer.wait("logs:GetLogEvents").await;
        // The region is a task definition's text, and becomes part of a host name.
        let plain = |region: &&str| region.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        aws.json_in("logs:GetLogEvents", self.region.as_deref().filter(plain), input).await
    }
}
