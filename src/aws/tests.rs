//! Answers that AWS documents and the stand-in never gives, from a scripted server.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use axum::http::{HeaderMap, StatusCode, Uri};
use parking_lot::Mutex;

use super::{Aws, Counter, Document, Error, Kind, LogStream, Queue, RecordSet, Zone, signed};
use crate::config::Location;

const COUNTER: Counter = Counter { namespace: "space", name: "Count", dimension: "name" };

/// Gives these answers in turn. Each request is noted as its target, its signature and its body.
async fn scripted(answers: &[(u16, &str)]) -> (Aws, Arc<Mutex<Vec<String>>>) {
    let answers = answers.iter().map(|(status, body)| (StatusCode::from_u16(*status).unwrap(), body.to_string()));
    let answers = Arc::new(Mutex::new(VecDeque::from_iter(answers)));
    let seen = Arc::<Mutex<Vec<_>>>::default();
    let notes = seen.clone();
    let answer = move |uri: Uri, headers: HeaderMap, body: String| {
        notes.lock().push(format!("{uri} {:?} {body}", headers["authorization"]));
        std::future::ready(answers.lock().pop_front().expect("the script has ended"))
    };
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let aws = Aws::stand_in(format!("http://{}", listener.local_addr().unwrap()));
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(answer)).into_future());
    (aws, seen)
}

fn metric_page(results: &[(&str, &str, f64)], token: &str) -> String {
    let results = results.iter().map(|(id, status, value)| {
        let values = format!("<Values><member>{value}</member></Values>");
        format!("<member><Id>{id}</Id><StatusCode>{status}</StatusCode>{values}</member>")
    });
    let results: String = results.collect();
    format!("<Result><MetricDataResults>{results}</MetricDataResults><NextToken>{token}</NextToken></Result>")
}

#[tokio::test]
async fn a_sum_takes_in_every_page_and_is_never_partial() {
    let first = metric_page(&[("m1", "Complete", 0.0), ("m2", "PartialData", 2.0)], "next");
    let [whole, partial] = ["Complete", "PartialData"].map(|status| metric_page(&[("m2", status, 3.0)], ""));
    let (aws, seen) = scripted(&[(200, &first), (200, &whole), (200, &first), (200, &partial)]).await;
    let names = ["a".to_owned(), "b".to_owned()];
    let span = Duration::from_secs(300);
    assert_eq!(COUNTER.sums(&aws, &names, span).await, Ok(vec![0, 5]));
    assert!(seen.lock()[1].ends_with("&NextToken=next"));
    assert!(COUNTER.sums(&aws, &names, span).await.is_err());
}

#[tokio::test]
async fn logs_are_asked_for_from_1970_at_the_earliest() {
    let (aws, seen) = scripted(&[(200, "{}")]).await;
    let stream = LogStream { region: None, group: "group".into(), name: "name".into() };
    stream.last(&aws, Some(-1), None, 10).await.unwrap();
    assert!(seen.lock()[0].contains(r#""startTime":0"#));
}

#[tokio::test]
async fn a_list_of_records_goes_on_among_weighted_sets_and_tells_them_from_plain_ones() {
    let page = |identifier: &str, next: &str| {
        let set = format!("<Name>a.zone.test.</Name><Type>A</Type><SetIdentifier>{identifier}</SetIdentifier>");
        format!("<List><ResourceRecordSet>{set}</ResourceRecordSet>{next}</List>")
    };
    let next = "<NextRecordName>a.zone.test.</NextRecordName><NextRecordType>A</NextRecordType>\
                <NextRecordIdentifier>b c</NextRecordIdentifier>";
    let (aws, seen) = scripted(&[(200, &page("a", next)), (200, &page("b c", ""))]).await;
    let sets = Zone { aws: &aws, id: "Z1" }.sets_under("zone.test").await.unwrap();
    assert_eq!(Vec::from_iter(sets.iter().map(|set| &*set.kind)), ["A a", "A b c"]);
    assert!(seen.lock()[1].contains("?name=a.zone.test&type=A&identifier=b%20c "));
}

#[tokio::test]
async fn a_new_queue_gets_time_to_appear() {
    let missing = r#"{"__type": "com.amazonaws.sqs#QueueDoesNotExist"}"#;
    let (aws, _) = scripted(&[(200, "{}"), (400, missing), (200, "{}"), (200, "{}"), (200, ""), (200, "{}")]).await;
    Queue::create(&aws, "arn:aws:sns:eu-west-1:111122223333:events").await.unwrap();
}

#[tokio::test]
async fn a_queue_and_a_parameter_are_asked_for_in_their_own_region() {
    let (aws, seen) = scripted(&[(200, "{}"); 3]).await;
    Queue::existing("https://sqs.us-east-2.amazonaws.com/111122223333/events").receive(&aws, |_| ()).await.unwrap();
    aws.parameter("arn:aws:ssm:us-west-2:111122223333:parameter/key").await.unwrap();
    aws.parameter("/key:3").await.unwrap();
    for (request, scope) in seen.lock().iter().zip(["/us-east-2/sqs/", "/us-west-2/ssm/", "/eu-west-1/ssm/"]) {
        assert!(request.contains(scope), "{request}");
    }
}

#[tokio::test]
async fn a_refused_secret_names_the_permission_or_the_likely_slip() {
    let arn = "arn:aws-cn:secretsmanager:cn-north-1:111122223333:secret:admin-secret";
    for (reference, code, message, advice) in [
        ("secretsmanager:key", "AccessDeniedException", "", "allow secretsmanager:GetSecretValue"),
        ("secretsmanager:key", "AccessDeniedException", "Access to KMS is not allowed", "kms:Decrypt"),
        ("secretsmanager:key", "DecryptionFailure", "", "kms:Decrypt"),
        (arn, "AccessDeniedException", "", "give its whole ARN"),
    ] {
        let (aws, _) = scripted(&[(400, &format!(r#"{{"__type": "{code}", "Message": "{message}"}}"#))]).await;
        let yaml = format!("sticky_secret: '{reference}'");
        let mut config = crate::config::load(yaml.as_bytes(), &Default::default(), &|_| None).unwrap();
        let error = aws.fetch_secrets(&mut config).await.unwrap_err();
        assert!(error.contains(advice), "{error}");
    }
}

#[tokio::test]
async fn a_write_over_an_object_that_was_deleted_is_a_lost_race() {
    let (aws, _) = scripted(&[(200, "old"), (404, "<Error><Code>NoSuchKey</Code></Error>")]).await;
    let place = Location::S3 { bucket: "bucket".into(), key: "key".into() };
    let old = aws.read(&place, 100).await.unwrap().unwrap();
    assert_eq!(aws.write(&place, Vec::new(), Some(&old)).await, Ok(false));
}

#[tokio::test]
async fn a_write_to_a_missing_bucket_is_an_error() {
    let (aws, _) = scripted(&[(404, "<Error><Code>NoSuchBucket</Code></Error>")]).await;
    let place = Location::S3 { bucket: "bucket".into(), key: "key".into() };
    assert!(aws.write(&place, Vec::new(), None).await.unwrap_err().to_string().contains("NoSuchBucket"));
}

#[derive(Debug, Default, serde::Serialize, serde::Deserialize)]
struct Tally {
    count: u32,
}

impl Document for Tally {
    const VERSION: u64 = 1;
}

/// Adds one, where each read gives the number of writes so far. Also gives the number of calls.
async fn add_one(writes: &[(u16, &str)]) -> (Result<u32, String>, usize) {
    let reads = Vec::from_iter((0..writes.len()).map(|count| format!(r#"{{"version": 1, "count": {count}}}"#)));
    let script = Vec::from_iter(reads.iter().zip(writes).flat_map(|(read, write)| [(200, read.as_str()), *write]));
    let (aws, seen) = scripted(&script).await;
    let place = Location::S3 { bucket: "bucket".into(), key: "key".into() };
    let updated = aws.update(&place, |tally: &mut Tally| tally.count += 1).await;
    (updated.map(|(tally, ())| tally.count), seen.lock().len())
}

#[tokio::test]
async fn an_update_starts_again_only_after_a_lost_race_or_a_throttle() {
    let lost = (412, "<Error><Code>PreconditionFailed</Code></Error>");
    let written = (200, "");
    assert_eq!(add_one(&[lost, (503, "<Error><Code>SlowDown</Code></Error>"), written]).await, (Ok(3), 6));
    assert_eq!(add_one(&[lost; 7]).await, (Err("s3://bucket/key keeps changing".into()), 12));

    let (denied, calls) = add_one(&[(403, "<Error><Code>AccessDenied</Code></Error>"), written]).await;
    assert!(denied.unwrap_err().contains("allow s3:PutObject"));
    assert_eq!(calls, 2);
}

#[tokio::test]
async fn an_error_without_a_code_is_judged_by_its_status() {
    for (status, kind) in [(503, Kind::Unanswered), (429, Kind::Throttled), (400, Kind::Other)] {
        let (aws, _) = scripted(&[(status, ""); 2]).await;
        let through_sdk = aws.call("ecs:ListTasks", |aws| aws.ecs.list_tasks().send()).await;
        assert_eq!([through_sdk.unwrap_err().kind, aws.parameter("key").await.unwrap_err().kind], [kind; 2]);
    }
}

#[test]
fn an_error_is_judged_by_its_code() {
    for (code, kind) in [
        ("ExpiredToken", Kind::Credentials),
        ("InvalidNextToken", Kind::Other),
        ("TooManyUpdates", Kind::Conflict),
        ("InternalError", Kind::Unanswered),
        ("InternalServiceError", Kind::Unanswered),
    ] {
        assert_eq!(Error::from_code("any", code, "").kind, kind, "{code}");
    }
}

#[test]
fn each_partition_has_its_domain() {
    let domains = ["eu-west-1", "us-gov-west-1", "cn-north-1", "eusc-de-east-1"].map(signed::domain);
    assert_eq!(domains, ["amazonaws.com", "amazonaws.com", "amazonaws.com.cn", "amazonaws.eu"]);
    let isolated = ["us-iso-east-1", "us-isob-east-1", "eu-isoe-west-1", "us-isof-south-1"].map(signed::domain);
    assert_eq!(isolated, ["c2s.ic.gov", "sc2s.sgov.gov", "cloud.adc-e.uk", "csp.hci.ic.gov"]);
}

#[tokio::test]
async fn changes_are_batched_by_their_values_and_by_their_characters() {
    for (length, fitting) in [(1, 500), (100, 160)] {
        let set =
            RecordSet { name: "a.zone.test".into(), kind: "TXT".into(), ttl: 1, values: vec!["x".repeat(length)] };
        let (aws, seen) = scripted(&[(200, ""); 2]).await;
        let pairs = vec![(vec![set.clone()], vec![set]); fitting + 1];
        Zone { aws: &aws, id: "Z1" }.change_all(&pairs).await.unwrap();
        assert_eq!(Vec::from_iter(seen.lock().iter().map(|body| body.matches("<Value>").count())), [2 * fitting, 2]);
    }
}

#[tokio::test]
async fn a_domain_may_have_100_000_records() {
    let sets = |count: usize| "<ResourceRecordSet><Name>a.z</Name><Type>A</Type></ResourceRecordSet>".repeat(count);
    let next = "<NextRecordName>a.z</NextRecordName><NextRecordType>A</NextRecordType>";
    let first = format!("<List>{}{next}</List>", sets(99_999));
    for (more, listed) in [(1, Some(100_000)), (2, None)] {
        let (aws, _) = scripted(&[(200, &first), (200, &format!("<List>{}</List>", sets(more)))]).await;
        assert_eq!(Zone { aws: &aws, id: "Z1" }.sets_under("z").await.ok().map(|sets| sets.len()), listed);
    }
}
