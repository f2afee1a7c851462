//! Ships a revision that fails half of its requests, for the proxy to catch and roll back.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::aws::{Aws, DeploymentState};
use super::names::CLUSTER;
use super::sample::Quality;
use super::service::Service;

/// A revision is judged by its answers, so the demo makes requests of its own meanwhile.
const BETWEEN_VISITS: Duration = Duration::from_millis(25);
const PAGES: [&str; 5] = ["/", "/cart", "/address", "/payment", "/receipt"];
const PATIENCE: Duration = Duration::from_secs(60);
/// Long enough to find the problem on the dashboard.
const ROLLBACK_TIME: Duration = Duration::from_secs(4);

#[derive(Default)]
struct Visits {
    made: usize,
    failed: usize,
}

pub(super) async fn ship(service: &Service, aws: &Aws, proxy: SocketAddr, host: &str) -> io::Result<()> {
    let definition = service.begin_deployment(aws);
    service.say(&format!("deploying {definition}, which answers half of its requests with 500"));
    let mut tasks = Vec::new();
    for slot in 0..service.plan.tasks {
        let task = service.launch(aws, &definition, slot, Quality::FailsHalf).await?;
        service.put_in_service(aws, &task);
        tasks.push(task);
    }

    let mut visits = Visits::default();
    let is_in_progress =
        || aws.deployment(CLUSTER, service.plan.name).is_some_and(|it| it.state == DeploymentState::InProgress);
    let visiting = async {
        while is_in_progress() {
            visits.make(proxy, host).await;
            sleep(BETWEEN_VISITS).await;
        }
    };
    let is_caught = timeout(PATIENCE, visiting).await.is_ok();
    let Visits { made, failed } = visits;
    if is_caught {
        service.say(&format!(
            "berthgate caught {definition} and asked ECS to roll it back; {failed} of {made} requests failed"
        ));
    } else {
        service.say(&format!("berthgate did not catch {definition}, so the demo rolls it back"));
        aws.roll_back(CLUSTER, service.plan.name);
    }

    sleep(ROLLBACK_TIME).await;
    for task in tasks {
        service.retire(aws, task).await;
    }
    aws.finish_deployment(CLUSTER, service.plan.name);
    service.say(&format!("{definition} is rolled back"));
    Ok(())
}

impl Visits {
    async fn make(&mut self, proxy: SocketAddr, host: &str) {
        let response = get(proxy, host, PAGES[self.made % PAGES.len()]).await;
        self.made += 1;
        self.failed += usize::from(!response.is_ok_and(|text| text.starts_with("HTTP/1.1 200")));
    }
}

async fn get(mut proxy: SocketAddr, host: &str, path: &str) -> io::Result<String> {
    if proxy.ip().is_unspecified() {
        proxy.set_ip(if proxy.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
    }
    let mut stream = TcpStream::connect(proxy).await?;
    stream.write_all(format!("GET {path} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n").as_bytes()).await?;
    let mut response = String::new();
    stream.read_to_string(&mut response).await?;
    Ok(response)
}
