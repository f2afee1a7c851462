//! `berthgate demo`: a small ECS account on loopback, for the real proxy to route to.

pub mod aws;
mod bad_revision;
mod certificate;
mod names;
mod on_demand;
pub mod remote;
mod sample;
mod service;

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context;

use aws::Aws;
use certificate::Throwaway;
use names::{CLUSTER, NAMESPACE};
use on_demand::OnDemand;
use sample::{Quality, Sample};
use service::{Service, ServicePlan};

const PASSTHROUGH_HOST: &str = "legacy.example.com";
/// The rest between two deployments, each of which takes about as long again.
const PAUSE: Duration = Duration::from_secs(10);
const CHECKOUT_HOST: &str = "checkout.example.com";
/// Until the first bad revision, and between two.
const BEFORE_BAD_REVISION: Duration = Duration::from_secs(20);
const BETWEEN_BAD_REVISIONS: Duration = Duration::from_secs(90);

/// The service whose new revisions are bad.
static CHECKOUT: ServicePlan = ServicePlan {
    name: "checkout",
    tags: &[("host-header", CHECKOUT_HOST), ("berthgate.rollout.rollback", "true")],
    tasks: 2,
    in_cloud_map: false,
};

static PLANS: [ServicePlan; 3] = [
    ServicePlan { name: "web", tags: &[("host-header", "www.example.com")], tasks: 3, in_cloud_map: true },
    ServicePlan { name: "api", tags: &[("host-header", "api.example.com")], tasks: 3, in_cloud_map: false },
    ServicePlan {
        name: "shop",
        tags: &[("host-header", "shop.example.com"), ("berthgate.methods", "GET HEAD")],
        tasks: 2,
        in_cloud_map: false,
    },
];

/// The stand-in AWS, its services and previews, and an ALB. They run until this is dropped.
pub struct Demo {
    aws: Aws,
    services: Vec<Service>,
    checkout: Service,
    alb: Sample,
    certificate: Throwaway,
    on_demand: OnDemand,
}

impl Demo {
    pub async fn start() -> anyhow::Result<Self> {
        Self::listen().await.context("cannot open a loopback port or a temporary file for the demo")
    }

    async fn listen() -> std::io::Result<Self> {
        let aws = Aws::start().await?;
        aws.add_cluster(CLUSTER);
        aws.add_namespace(NAMESPACE, NAMESPACE);
        let mut services = Vec::new();
        for plan in &PLANS {
            services.push(Service::create(&aws, plan).await?);
        }
        let checkout = Service::create(&aws, &CHECKOUT).await?;
        let alb = Sample::serve(Sample::listen().await?, "the ALB".to_owned(), Quality::Good)?;
        let certificate = Throwaway::new(&["*.example.com", "*.tasks.example.com"])?;
        Ok(Self { on_demand: OnDemand::create(&aws)?, aws, services, checkout, alb, certificate })
    }

    /// Where the proxy must send its AWS calls.
    pub fn endpoint(&self) -> String {
        self.aws.endpoint()
    }

    /// The proxy's configuration. Flags move its first listener and `admin`.
    pub fn config(&self) -> String {
        format!(
            "\
access_log: none
drain: {{delay: 0s}}
listeners: [{{address: \"127.0.0.1:0\"}}, {{address: \"127.0.0.1:0\", tls: true}}]
certificates: [{{cert_file: {certificate}}}]
task_hosts: [{{domain: tasks.example.com, cluster: {CLUSTER}, service: api}}]
discovery:
  interval: 1s
  cloud_map: {{namespaces: [{NAMESPACE}]}}
  ecs: {{clusters: [{CLUSTER}]}}
upstreams:
  alb: {{url: \"http://{alb}\"}}
routes:
  - {{host: {PASSTHROUGH_HOST}, upstream: alb}}
  - {{host: staff.example.com, upstream: alb, auth: staff}}
auth:
  staff: {{token: {{header: X-Token, value: demo}}}}
{on_demand}",
            on_demand = self.on_demand.config(),
            certificate = serde_json::Value::from(self.certificate.0.to_string_lossy()),
            alb = self.alb.address
        )
    }

    /// What a newcomer should try.
    pub fn guide(&self, proxy: SocketAddr, secure: SocketAddr, admin: SocketAddr) -> String {
        let (certificate, port) = (self.certificate.0.display(), secure.port());
        let on_demand = OnDemand::guide(proxy);
        // As it was started: after `make demo` it is not on the PATH.
        let program = std::env::args_os().next().unwrap_or_default().to_string_lossy().into_owned();
        let is_plain = program.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c));
        let program = if is_plain { program } else { format!("'{}'", program.replace('\'', "'\\''")) };
        let curl = |host: &str| format!("curl -H 'Host: {host}' http://{proxy}/");
        let [web, api, shop, checkout, alb] =
            ["www.example.com", "api.example.com", "shop.example.com", CHECKOUT_HOST, PASSTHROUGH_HOST].map(curl);
        format!(
            "\
berthgate is serving on http://{proxy}, against a stand-in AWS on this machine.
Your AWS account and credentials are not used. Try these in another terminal.

Three ECS services are routed by their host-header tags. Repeat a request to reach another task:
  {web}
  {api}
  {shop}
The first is registered in Cloud Map, and the others are on ECS alone. A tag limits the last to GET and HEAD.

One host is passed through to an ALB:
  {alb}

One host is guarded. Without the second header it gives 401:
  curl -H 'Host: staff.example.com' -H 'X-Token: demo' http://{proxy}/

HTTPS and HTTP/2, with a certificate made for this run:
  curl --cacert {certificate} --resolve www.example.com:{port}:127.0.0.1 https://www.example.com:{port}/

Each task of api has a host name of its own. The `routes` command below shows their ids:
  curl -H 'Host: TASK_ID.tasks.example.com' http://{proxy}/

{on_demand}
See what berthgate found, and why. The dashboard is at http://{admin}/
  {program} routes --admin {admin}
  {program} explain http://api.example.com/users --admin {admin}
  curl http://{admin}/metrics

The services are redeployed in turn, one about every 20 seconds. Watch a revision change with no failed request:
  while sleep 0.3; do {web}; done

After 20 seconds, and then about every two minutes, checkout gets a revision that fails half of its requests. The demo
sends it requests meanwhile. berthgate holds the revision back, reports a problem and has ECS roll it back:
  while sleep 0.3; do {checkout}; done

Ctrl-C stops the demo.
"
        )
    }

    /// Deploys the services for ever, and prints each step. `proxy` is where berthgate listens.
    pub async fn roll(mut self, proxy: SocketAddr) {
        tokio::join!(
            deploy_in_turn(&mut self.services, &self.aws),
            ship_bad_revisions(&self.checkout, &self.aws, proxy)
        );
    }
}

async fn deploy_in_turn(services: &mut [Service], aws: &Aws) {
    loop {
        for service in &mut *services {
            tokio::time::sleep(PAUSE).await;
            if let Err(error) = service.deploy(aws).await {
                service.say(&format!("the deployment stopped, since a task could not start: {error}"));
            }
        }
    }
}

async fn ship_bad_revisions(service: &Service, aws: &Aws, proxy: SocketAddr) {
    tokio::time::sleep(BEFORE_BAD_REVISION).await;
    loop {
        if let Err(error) = bad_revision::ship(service, aws, proxy, CHECKOUT_HOST).await {
            service.say(&format!("the deployment stopped, since a task could not start: {error}"));
        }
        tokio::time::sleep(BETWEEN_BAD_REVISIONS).await;
    }
}
