//! What the demo runs only when someone asks: previews, and a service that sleeps.

use std::net::SocketAddr;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::time::Duration;

use super::aws::{Aws, Behaviour, Definition, Network, Stop};
use super::names::CLUSTER;

/// Browsers send every name under `localhost` to this machine.
const SLEEPER_HOST: &str = "reports.localhost";
const IDLE: &str = "20s";
/// Long enough to see the page that waits.
const START: Duration = Duration::from_secs(4);

/// Holds the directory for `state`, and removes it when it is dropped.
pub(super) struct OnDemand {
    state: PathBuf,
}

impl OnDemand {
    pub fn create(aws: &Aws) -> std::io::Result<Self> {
        let no_image = Stop::failed("CannotPullContainerError: example/app:missing: not found");
        for (family, end) in [("storefront", None), ("broken", Some(no_image)), ("reports", None)] {
            aws.define(Definition::new(family, Network::Bridge, 8080));
            aws.behave(family, Behaviour { start: START, end, ..Behaviour::default() });
        }
        aws.put_service(CLUSTER, "reports", &[("host-header", SLEEPER_HOST), ("berthgate.wake.idle", IDLE)]);
        aws.scale(CLUSTER, "reports", "reports:1", 0);
        let state = std::env::temp_dir().join(format!("berthgate-demo-{:08x}", fastrand::u32(..)));
        std::fs::DirBuilder::new().mode(0o700).create(&state)?;
        Ok(Self { state })
    }

    pub fn config(&self) -> String {
        format!(
            "\
state: {state}
previews:
  domain: localhost
  cluster: {CLUSTER}
  task_definitions: [storefront, broken]
  default_task_definitions: [storefront]
  launch: {{launch_type: ec2}}
  auth: {{api: staff, page: none}}
  parameters:
    - name: data
      env: DATA_SET
      default: small
      description: The sample data to load
      options: [{{label: Small, value: small}}, {{label: Large, value: large}}]
",
            state = serde_json::Value::from(self.state.to_string_lossy()),
        )
    }

    pub fn guide(proxy: SocketAddr) -> String {
        let port = proxy.port();
        let launch = |definition: &str| {
            format!(
                "curl -H 'Host: previews.localhost' -H 'X-Token: demo' -H 'Content-Type: application/json' \\\n    \
                 -d '{{\"subdomain\": \"login\", \"branch\": \"feature/login\", \"taskdef\": [\"{definition}\"]}}' \
                 http://{proxy}/api/launch"
            )
        };
        let [working, broken] = ["storefront", "broken"].map(launch);
        format!(
            "\
Launch a preview of a branch on the page at http://previews.localhost:{port}/, or as a CI job would:
  {working}
  curl -H 'Host: login.localhost' http://{proxy}/
A relaunch that fails leaves it serving, and the page and the list give ECS's reason:
  {broken}
  curl -H 'Host: previews.localhost' -H 'X-Token: demo' 'http://{proxy}/api/list?status=stopped'

One service sleeps after {IDLE} without a request, and the next one wakes it. Open http://{SLEEPER_HOST}:{port}/, or:
  curl -H 'Host: {SLEEPER_HOST}' http://{proxy}/
"
        )
    }
}

impl Drop for OnDemand {
    fn drop(&mut self) {
        _ = std::fs::remove_dir_all(&self.state);
    }
}
