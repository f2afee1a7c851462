//! Access counts, in CloudWatch and by `/api/access`.

use std::time::SystemTime;

use berthgate::demo::aws::Fault;
use serde_json::json;

use super::rig::{HOUR, Rig, requests_of};
use crate::discovery::cloud::patiently;
use crate::support::eventually;

#[tokio::test]
async fn requests_are_counted_under_the_launched_name_and_flushed_at_sigterm() {
    let rig = Rig::new().await;
    let _tasks = [rig.adopted("pr-*", HOUR, &[]).await, rig.adopted("quiet", HOUR, &[]).await];
    rig.put_metric(requests_of("pr-*"), SystemTime::now() - HOUR, 10.0);
    rig.put_metric(requests_of("pr-*"), SystemTime::now() - 20 * 24 * HOUR, 100.0);
    let mut proxy = rig.proxy(json!({})).await;
    for name in ["pr-1", "pr-1", "pr-2"] {
        assert_eq!(proxy.visit(name).await.status(), 200);
    }

    for (given, duration, sum) in
        [("330", 330, 3), ("0", 86_400, 13), ("soon", 86_400, 13), ("2592060", 2_592_060, 113)]
    {
        let answer = proxy.api_get(&format!("access?subdomain=pr-*&duration={given}")).await;
        assert_eq!(answer, (200, json!({"result": "ok", "duration": duration, "sum": sum})));
    }
    rig.fail("cloudwatch:GetMetricData", Fault::AccessDenied);
    assert_eq!(proxy.api_get("access?subdomain=quiet").await.0, 500);

    proxy.signal("TERM").await;
    assert!(proxy.exit().await.success());
    assert_eq!(["pr-*", "quiet"].map(|name| rig.metric_sum(&requests_of(name))), [Some(113.0), Some(0.0)]);
}

#[tokio::test]
async fn a_failed_write_is_made_again_within_the_minute() {
    let rig = Rig::new().await;
    let _task = rig.adopted("cool", HOUR, &[]).await;
    let proxy = rig.proxy(json!({})).await;
    rig.fail("cloudwatch:", Fault::AccessDenied);
    proxy.visit("cool").await;
    // A purge writes the counts first.
    proxy.api_post("purge", json!({"duration": 300})).await;
    eventually("the write has failed", async || rig.calls("cloudwatch:PutMetricData") > 0).await;
    proxy.visit("cool").await;

    rig.heal();
    patiently("both are written", async || rig.metric_sum(&requests_of("cool")) == Some(2.0)).await;
}
