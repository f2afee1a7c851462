//! Keeps services at their desired count, and runs each task that ECS starts as loopback servers.

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::net::TcpSocket;
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::model::{Account, Behaviour, Stop, TaskRecord};
use super::{Aws, Health, Network, Shared, Status, Task, placement};
use crate::demo::sample::{Sample, brief, describe};

const TICK: Duration = Duration::from_millis(20);

impl Aws {
    /// `family` may also be `family:revision`, which goes before its family.
    pub fn behave(&self, family: &str, behaviour: Behaviour) {
        self.shared.account.lock().behaviours.insert(family.to_owned(), behaviour);
    }
}

pub(super) async fn run(shared: Arc<Shared>) {
    let mut tasks = JoinSet::new();
    loop {
        sleep(TICK).await;
        let mut account = shared.account.lock();
        account.scale_services();
        for id in std::mem::take(&mut account.unstarted) {
            tasks.spawn(Life { shared: shared.clone(), id }.live());
        }
        while tasks.try_join_next().is_some() {}
    }
}

impl Account {
    /// Adds a task for the scheduler to start, and returns its id.
    pub fn schedule(&mut self, cluster: &str, definition: &str, change: impl FnOnce(&mut Task)) -> String {
        // An address of its own takes Linux; macOS has only 127.0.0.1.
        let ip = match self.definitions[definition].network {
            Network::Bridge => Ipv4Addr::LOCALHOST,
            _ => Ipv4Addr::new(127, fastrand::u8(240..255), fastrand::u8(..), fastrand::u8(1..255)),
        };
        let task = Task::new("", definition, ip.into());
        let mut task = Task { service: None, last_status: Status::Provisioning, ..task };
        change(&mut task);
        let id = self.add_task(cluster, TaskRecord { scheduled: true, ..TaskRecord::new(task) });
        self.unstarted.push(id.clone());
        id
    }

    pub fn behaviour(&self, family: &str) -> Behaviour {
        self.behaviours.get(family).cloned().unwrap_or_default()
    }

    fn scale_services(&mut self) {
        let mut lacking = Vec::new();
        for (cluster_name, cluster) in &mut self.clusters {
            for (name, service) in cluster.services.iter_mut().filter(|(_, service)| service.active) {
                let Some(desired) = service.desired else { continue };
                let own = cluster.tasks.values_mut().filter(|record| record.task.service.as_ref() == Some(name));
                let count = placement::reconcile(service, desired, own.collect());
                if let Some(definition) = &service.definition {
                    lacking.extend((0..count).map(|_| [cluster_name, name, definition].map(String::clone)));
                }
            }
        }
        for [cluster, service, definition] in lacking {
            self.schedule(&cluster, &definition, |task| task.service = Some(service));
        }
    }
}

/// One task, from PROVISIONING to STOPPED.
struct Life {
    shared: Arc<Shared>,
    id: String,
}

impl Life {
    async fn live(self) {
        let end = tokio::select! {
            end = self.run() => Some(end.unwrap_or_else(|error| Stop::failed(&format!("CannotStartContainerError: {error}")))),
            () = self.sigterm() => None,
        };
        self.change(|record| {
            let has_run = record.task.last_status == Status::Running;
            end.into_iter().for_each(|end| record.stop(end));
            if has_run && let Some(stop) = &mut record.task.stop {
                stop.exit_code.get_or_insert(0);
            }
            record.task.last_status = Status::Stopped;
        });
    }

    /// Ends when the containers that have ports get SIGTERM.
    async fn sigterm(&self) {
        self.until(|task, _| task.desired_status == Status::Stopped).await;
        let Some((task, _)) = self.read().filter(|(task, _)| task.last_status == Status::Running) else { return };
        let definition = self.shared.account.lock().definitions[&task.definition].clone();
        let servers = definition.containers.iter().filter(|container| !container.ports.is_empty());
        if let Some(delay) =
            servers.map(|server| definition.sigterm_delay(&server.name)).max().filter(|it| !it.is_zero())
        {
            sleep(delay).await;
        }
    }

    /// Ends only when the task stops by itself. Dropping it finishes the requests in flight.
    async fn run(&self) -> io::Result<Stop> {
        let (task, behaviour) = self.read().ok_or(io::ErrorKind::NotFound)?;
        let definition = self.shared.account.lock().definitions[&task.definition].clone();
        sleep(behaviour.start / 2).await;
        self.change(|record| record.task.last_status = Status::Pending);
        sleep(behaviour.start / 2).await;
        self.until(|_, behaviour| !behaviour.held).await;
        let end = self.read().and_then(|(_, behaviour)| behaviour.end);
        if let Some(end) = end.clone().filter(|end| end.exit_code.is_none()) {
            return Ok(end);
        }
        let mut sockets = Vec::new();
        for container in &definition.containers {
            for &port in &container.ports {
                let socket = bind(task.ip, if definition.network == Network::Bridge { 0 } else { port })?;
                let host_port = socket.local_addr()?.port();
                self.change(|record| _ = record.task.host_ports.insert(port, host_port));
                sockets.push((&container.name, port, socket));
            }
            self.shared.account.lock().log(&self.id, &container.name, SystemTime::now(), "starting");
        }
        self.change(|record| {
            record.task.last_status = Status::Running;
            record.task.started = Some(SystemTime::now());
        });
        if let Some(end) = end {
            return Ok(end);
        }
        self.until(|_, behaviour| !behaviour.deaf).await;
        let servers = sockets.into_iter().map(|(container, port, socket)| self.serve(&task, container, port, socket));
        let _servers = servers.collect::<io::Result<Vec<_>>>()?;
        if definition.containers.iter().any(|container| container.health_check) {
            if behaviour.unhealthy {
                self.change(|record| record.task.health = Health::Unhealthy);
                return Ok(placement::unhealthy());
            }
            self.change(|record| record.task.health = Health::Healthy);
        }
        self.change(|record| record.is_ready = true);
        std::future::pending().await
    }

    /// Answers with the task's name, the port and the container's environment, and logs each request.
    fn serve(&self, task: &Task, container: &str, port: u16, socket: TcpSocket) -> io::Result<Sample> {
        let (shared, id, container) = (self.shared.clone(), self.id.clone(), container.to_owned());
        let name = format!("task {} of {}", brief(&id), task.definition);
        let own = task.environment.iter().filter(|(name, _)| *name == container).flat_map(|(_, pairs)| pairs);
        let variables: String = own.map(|(name, value)| format!("{name}={value}\n")).collect();
        let log = move |line: &str| shared.account.lock().log(&id, &container, SystemTime::now(), line);
        log(&format!("listening on port {port}"));
        Sample::answer(socket.listen(1024)?, move |request| {
            log(&format!("{} {}", request.method(), request.uri().path()));
            format!("{}PORT={port}\n{variables}", describe(&name, request))
        })
    }

    /// Also ends when the task has been forgotten.
    async fn until(&self, holds: impl Fn(&Task, &Behaviour) -> bool) {
        while self.read().is_some_and(|(task, behaviour)| !holds(&task, &behaviour)) {
            sleep(TICK).await;
        }
    }

    fn read(&self) -> Option<(Task, Behaviour)> {
        let mut account = self.shared.account.lock();
        let task = account.record(&self.id)?.task.clone();
        let behaviour =
            account.behaviours.get(&task.definition).cloned().unwrap_or_else(|| account.behaviour(task.family()));
        Some((task, behaviour))
    }

    fn change(&self, change: impl FnOnce(&mut TaskRecord)) {
        if let Some(record) = self.shared.account.lock().record(&self.id) {
            change(record);
            record.version += 1;
        }
    }
}

/// Holds a port, which refuses connections until it listens.
fn bind(ip: IpAddr, port: u16) -> io::Result<TcpSocket> {
    let socket = TcpSocket::new_v4()?;
    socket.bind((ip, port).into())?;
    Ok(socket)
}
