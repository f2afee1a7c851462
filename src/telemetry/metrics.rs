//! The Prometheus page.

use std::sync::LazyLock;

use prometheus::core::Collector;
use prometheus::proto::{Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType};
use prometheus::{IntCounter, IntCounterVec, Opts, TextEncoder};

use super::Series;
use super::series::BOUNDS;

pub static RETRIES: LazyLock<IntCounter> = LazyLock::new(|| {
    IntCounter::new("berthgate_retries_total", "Further tries of a request after a failed one.").expect("a valid name")
});
pub static AWS_CALLS: LazyLock<IntCounterVec> =
    LazyLock::new(|| counters("berthgate_aws_calls_total", "Calls to AWS.", &["api", "outcome"]));
pub static RELOADS: LazyLock<IntCounterVec> =
    LazyLock::new(|| counters("berthgate_reloads_total", "Times that the configuration was read again.", &["outcome"]));
pub(super) static DROPPED_LINES: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters("berthgate_log_lines_dropped_total", "Log lines lost to a blocked or full output.", &["log"])
});

fn counters(name: &str, help: &str, labels: &[&str]) -> IntCounterVec {
    IntCounterVec::new(Opts::new(name, help), labels).expect("a valid name")
}

/// One scrape: the process-wide counters, and whatever the caller reads from the current table.
pub struct Page(Vec<MetricFamily>);

impl Page {
    pub fn new<'a>(series: impl Iterator<Item = &'a Series>) -> Self {
        let mut page =
            Self([RETRIES.collect(), AWS_CALLS.collect(), RELOADS.collect(), DROPPED_LINES.collect()].concat());
        let mut requests = Vec::new();
        let mut durations = Vec::new();
        for series in series {
            let totals = series.totals();
            let labels = [("route", series.route.as_str()), ("upstream", series.upstream.as_str())];
            for (code, count) in &totals.codes {
                requests.push(counted(&[labels[0], labels[1], ("code", &code.to_string())], *count as f64));
            }
            if !totals.codes.is_empty() {
                let mut metric = labelled(&labels);
                metric.set_histogram(histogram(&totals.buckets, totals.seconds));
                durations.push(metric);
            }
        }
        page.add("berthgate_requests_total", "Finished requests.", MetricType::COUNTER, requests);
        let help = "Time from a request's head to its response's last byte.";
        page.add("berthgate_request_duration_seconds", help, MetricType::HISTOGRAM, durations);
        page
    }

    pub fn gauge<L: AsRef<str>, const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        keys: [&str; N],
        samples: impl IntoIterator<Item = ([L; N], f64)>,
    ) {
        let metrics = samples.into_iter().map(|(values, value)| {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            let mut metric = labelled(&keys.into_iter().zip(values.iter().map(L::as_ref)).collect::<Vec<_>>());
            metric.set_gauge(gauge);
            metric
        });
        self.add(name, help, MetricType::GAUGE, metrics.collect());
    }

    pub fn counter<'a, const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        keys: [&str; N],
        samples: impl IntoIterator<Item = ([&'a str; N], f64)>,
    ) {
        let metrics = samples
            .into_iter()
            .map(|(values, value)| counted(&keys.into_iter().zip(values).collect::<Vec<_>>(), value));
        self.add(name, help, MetricType::COUNTER, metrics.collect());
    }

    pub fn number(&mut self, name: &str, help: &str, value: f64) {
        self.gauge::<&str, 0>(name, help, [], [([], value)]);
    }

    pub fn render(mut self) -> String {
        self.0.retain(|family| !family.get_metric().is_empty());
        TextEncoder::new().encode_to_string(&self.0).expect("every family has a name and a sample")
    }

    fn add(&mut self, name: &str, help: &str, kind: MetricType, metrics: Vec<Metric>) {
        let mut family = MetricFamily::default();
        family.set_name(name.to_owned());
        family.set_help(help.to_owned());
        family.set_field_type(kind);
        family.set_metric(metrics);
        self.0.push(family);
    }
}

fn counted(labels: &[(&str, &str)], value: f64) -> Metric {
    let mut counter = Counter::default();
    counter.set_value(value);
    let mut metric = labelled(labels);
    metric.set_counter(counter);
    metric
}

fn labelled(labels: &[(&str, &str)]) -> Metric {
    let pairs = labels.iter().map(|(name, value)| {
        let mut pair = LabelPair::default();
        pair.set_name((*name).to_owned());
        pair.set_value((*value).to_owned());
        pair
    });
    Metric::from_label(pairs.collect())
}

fn histogram(counts: &[u64], sum: f64) -> Histogram {
    let buckets = BOUNDS.iter().zip(counts).scan(0, |below, (bound, count)| {
        *below += count;
        let mut bucket = Bucket::default();
        bucket.set_upper_bound(*bound);
        bucket.set_cumulative_count(*below);
        Some(bucket)
    });
    let mut histogram = Histogram::default();
    histogram.set_bucket(buckets.collect());
    histogram.set_sample_count(counts.iter().sum());
    histogram.set_sample_sum(sum);
    histogram
}
