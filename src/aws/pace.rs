//! Keeps a replica to a quarter of each published rate limit, which the account's deployments need too.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// For each of AWS's buckets, when it will be full again.
#[derive(Default)]
pub struct Pacer(Mutex<HashMap<&'static str, Instant>>);

/// The bucket that a call draws from, with our share of its burst and of its rate a second.
fn bucket(action: &'static str) -> (&'static str, u32, u32) {
    match action {
        "ecs:ListTasks" | "ecs:DescribeTasks" | "ecs:DescribeContainerInstances" => ("tasks", 25, 5),
        "ecs:ListServices" | "ecs:DescribeServices" => ("services", 25, 5),
        "ecs:RunTask" | "ecs:StopTask" => ("launches", 25, 5),
        "ecs:DescribeServiceDeployments" => (action, 12, 5),
        "ecs:UpdateService" | "ecs:StopServiceDeployment" => (action, 12, 1),
        "logs:GetLogEvents" => (action, 10, 2),
        "ecs:DescribeTaskDefinition" => (action, 12, 5),
        "servicediscovery:DiscoverInstances" => (action, 500, 250),
        _ if action.starts_with("route53:") => ("route53", 12, 2),
        // AWS publishes no rate for Cloud Map's other calls.
        _ => (action, 40, 10),
    }
}

impl Pacer {
    pub async fn wait(&self, action: &'static str) {
        let (name, burst, rate) = bucket(action);
        let now = Instant::now();
        let step = Duration::from_secs(1) / rate;
        let full = *self.0.lock().entry(name).and_modify(|full| *full = now.max(*full) + step).or_insert(now + step);
        let pause = (full - now).saturating_sub(step * burst);
        if !pause.is_zero() {
            tokio::time::sleep(pause).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn calls_that_share_a_bucket_get_a_burst_and_then_a_quarter_of_the_rate() {
        let pacer = Pacer::default();
        let start = Instant::now();
        for _ in 0..25 {
            pacer.wait("ecs:ListTasks").await;
            pacer.wait("ecs:ListServices").await;
        }
        assert_eq!(start.elapsed(), Duration::ZERO);
        for _ in 0..50 {
            pacer.wait("ecs:DescribeTasks").await;
        }
        assert_eq!(start.elapsed().as_secs(), 10);
    }
}
