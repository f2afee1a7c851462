//! CloudWatch's `PutMetricData` and `GetMetricData`, in the query protocol. The only statistic is the sum.

use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use chrono::{DateTime, SecondsFormat, Utc};

use super::model::{Account, Metric, Pairs};
use super::wire::{Answer, Refusal};
use super::{Aws, ec2};

pub(super) const VERSION: &str = "2010-08-01";
const XMLNS: &str = "xmlns=\"http://monitoring.amazonaws.com/doc/2010-08-01/\"";
const DAY: i64 = 86_400;

impl Aws {
    pub fn put_metric(&self, metric: Metric, at: SystemTime, value: f64) {
        self.shared.account.lock().add_datum(metric, DateTime::<Utc>::from(at).timestamp(), value);
    }

    /// `None` for a metric that was never written.
    pub fn metric_sum(&self, metric: &Metric) -> Option<f64> {
        self.shared.account.lock().metrics.get(metric).map(|minutes| minutes.values().sum())
    }
}

impl Account {
    fn add_datum(&mut self, metric: Metric, second: i64, value: f64) {
        *self.metrics.entry(metric).or_default().entry(second - second % 60).or_default() += value;
    }
}

pub(super) fn answer(account: &mut Account, action: &str, body: &str) -> Answer<String> {
    let form = ec2::form(body);
    let form = Fields { form: &form, prefix: String::new() };
    let result = match action {
        "PutMetricData" => put(account, &form).map(|()| String::new()),
        "GetMetricData" => get(account, &form),
        _ => Err(Refusal::misuse("InvalidAction", "The action is not valid for this web service.")),
    }?;
    let metadata = "<ResponseMetadata><RequestId>0</RequestId></ResponseMetadata>";
    Ok(format!("<{action}Response {XMLNS}>{result}{metadata}</{action}Response>"))
}

fn put(account: &mut Account, form: &Fields) -> Answer<()> {
    let (namespace, now) = (form.required("Namespace")?, Utc::now().timestamp());
    let read = |datum: &Fields| {
        let second = datum.get("Timestamp").map_or(Ok(now), |_| datum.time("Timestamp"))?;
        match datum.required("Value")?.parse::<f64>() {
            _ if !(now - 14 * DAY..now + 7200).contains(&second) => invalid("Timestamp is too far from now."),
            Ok(value) if value.is_finite() => Ok((datum.metric(namespace)?, second, value)),
            _ => invalid("Value must be a number."),
        }
    };
    for (metric, second, value) in form.batch("MetricData", 1000)?.iter().map(read).collect::<Answer<Vec<_>>>()? {
        account.add_datum(metric, second, value);
    }
    Ok(())
}

fn get(account: &Account, form: &Fields) -> Answer<String> {
    let (start, end) = (form.time("StartTime")?, form.time("EndTime")?);
    if start >= end {
        return invalid("The parameter StartTime must be less than the parameter EndTime.");
    }
    // Older data is kept at a coarser resolution, and a period that does not fit it finds nothing.
    let resolution = match (Utc::now().timestamp() - start) / DAY {
        ..15 => 60,
        15..63 => 300,
        _ => 3600,
    };
    let (start, mut ids, mut results) = (start - start % resolution, BTreeSet::new(), String::new());
    for query in form.batch("MetricDataQueries", 500)? {
        let id = query.required("Id")?;
        let is_name = id.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        if !is_name || !id.starts_with(|c: char| c.is_ascii_lowercase()) || !ids.insert(id) {
            return invalid("Each Id must be unique and match ^[a-z][a-zA-Z0-9_]*$.");
        }
        let period = match query.required("MetricStat.Period")?.parse::<i32>() {
            Ok(period) if period > 0 && period % 60 == 0 => i64::from(period),
            _ => return invalid("Period must be a multiple of 60."),
        };
        if query.required("MetricStat.Stat")? != "Sum" {
            return invalid("The stand-in knows only the statistic Sum.");
        }
        let metric = query.under("MetricStat.Metric");
        let minutes = account.metrics.get(&metric.metric(metric.required("Namespace")?)?);
        let mut sums = BTreeMap::<i64, f64>::new();
        let minutes = if period % resolution == 0 { minutes } else { None };
        for (minute, value) in minutes.iter().flat_map(|it| it.range(start..end)) {
            *sums.entry(minute - (minute - start) % period).or_default() += value;
        }
        results += &series(id, &sums);
    }
    Ok(format!(
        "<GetMetricDataResult><MetricDataResults>{results}</MetricDataResults><Messages/></GetMetricDataResult>"
    ))
}

fn series(id: &str, sums: &BTreeMap<i64, f64>) -> String {
    let times = sums.keys().rev().filter_map(|&second| DateTime::from_timestamp(second, 0));
    let times: String =
        times.map(|time| format!("<member>{}</member>", time.to_rfc3339_opts(SecondsFormat::Secs, true))).collect();
    let values: String = sums.values().rev().map(|sum| format!("<member>{sum:?}</member>")).collect();
    format!(
        "<member><Id>{id}</Id><Label>{id}</Label><Timestamps>{times}</Timestamps><Values>{values}</Values>\
         <StatusCode>Complete</StatusCode></member>"
    )
}

pub(super) fn error(Refusal { code, message, .. }: &Refusal) -> String {
    format!(
        "<ErrorResponse {XMLNS}><Error><Type>Sender</Type><Code>{code}</Code><Message>{message}</Message></Error>\
         <RequestId>0</RequestId></ErrorResponse>"
    )
}

fn invalid<T>(message: &str) -> Answer<T> {
    Err(Refusal::misuse("InvalidParameterValue", message))
}

/// The part of a form whose keys start with `prefix`.
struct Fields<'a> {
    form: &'a Pairs,
    prefix: String,
}

impl<'a> Fields<'a> {
    fn under(&self, key: &str) -> Self {
        Self { form: self.form, prefix: format!("{}{key}.", self.prefix) }
    }

    fn get(&self, key: &str) -> Option<&'a str> {
        self.form.get(&format!("{}{key}", self.prefix)).map(String::as_str).filter(|value| !value.is_empty())
    }

    fn required(&self, key: &str) -> Answer<&'a str> {
        let missing =
            || Refusal::misuse("MissingParameter", format!("The parameter {}{key} is required.", self.prefix));
        self.get(key).ok_or_else(missing)
    }

    fn time(&self, key: &str) -> Answer<i64> {
        let time = DateTime::parse_from_rfc3339(self.required(key)?);
        time.map(|time| time.timestamp()).or_else(|_| invalid("A timestamp must follow ISO 8601."))
    }

    fn members(&self, key: &str) -> Vec<Self> {
        let exists = |member: &Self| {
            self.form.range(member.prefix.clone()..).next().is_some_and(|(key, _)| key.starts_with(&member.prefix))
        };
        (1..).map(|n| self.under(&format!("{key}.member.{n}"))).take_while(exists).collect()
    }

    fn batch(&self, key: &str, most: usize) -> Answer<Vec<Self>> {
        match self.members(key) {
            members if (1..=most).contains(&members.len()) => Ok(members),
            _ => invalid(&format!("{key} must have 1 to {most} members.")),
        }
    }

    fn metric(&self, namespace: &str) -> Answer<Metric> {
        let read = |it: &Self| Ok((it.required("Name")?.to_owned(), it.required("Value")?.to_owned()));
        let dimensions = self.members("Dimensions").iter().map(read).collect::<Answer<_>>()?;
        Ok(Metric { namespace: namespace.to_owned(), name: self.required("MetricName")?.to_owned(), dimensions })
    }
}
