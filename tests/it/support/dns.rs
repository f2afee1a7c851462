//! A DNS server over UDP whose records a test changes.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::net::UdpSocket;
use tokio::task::JoinHandle;

use super::own_ip;

const A: u16 = 1;
const AAAA: u16 = 28;
const SRV: u16 = 33;
const SERVER_FAILURE: u8 = 2;
const NO_SUCH_NAME: u8 = 3;

struct Record {
    kind: u16,
    ttl: u32,
    data: Vec<u8>,
}

#[derive(Default)]
struct Zone {
    names: HashMap<String, Vec<Record>>,
    failing: bool,
    queries: usize,
}

pub struct Dns {
    pub address: SocketAddr,
    zone: Arc<Mutex<Zone>>,
    task: JoinHandle<()>,
}

impl Dns {
    pub async fn start() -> Self {
        let socket = UdpSocket::bind((own_ip(), 0)).await.unwrap();
        let (address, zone) = (socket.local_addr().unwrap(), Arc::<Mutex<Zone>>::default());
        let served = zone.clone();
        let task = tokio::spawn(async move {
            let mut query = [0; 1500];
            while let Ok((length, peer)) = socket.recv_from(&mut query).await {
                let answer = served.lock().answer(&query[..length]);
                _ = socket.send_to(&answer.unwrap_or_default(), peer).await;
            }
        });
        Self { address, zone, task }
    }

    /// The line of YAML that makes the proxy ask this server.
    pub fn resolvers(&self) -> String {
        format!("resolvers: [\"{}\"]\n", self.address)
    }

    /// Replaces the records of `name` with A and AAAA records.
    pub fn set(&self, name: &str, ttl: u32, addresses: &[IpAddr]) {
        let records = addresses.iter().map(|address| match address {
            IpAddr::V4(address) => Record { kind: A, ttl, data: address.octets().to_vec() },
            IpAddr::V6(address) => Record { kind: AAAA, ttl, data: address.octets().to_vec() },
        });
        self.zone.lock().names.insert(name.to_owned(), records.collect());
    }

    /// Replaces the records of `name` with SRV records, and gives each target a name of its own.
    pub fn set_srv(&self, name: &str, ttl: u32, targets: &[SocketAddr]) {
        let host = |target: &SocketAddr| format!("ip{}.test", target.ip().to_string().replace(['.', ':'], "-"));
        let named: Vec<_> = targets.iter().map(|target| (host(target), target.port())).collect();
        for target in targets {
            self.set(&host(target), ttl, &[target.ip()]);
        }
        self.set_srv_names(name, ttl, &named);
    }

    /// Replaces the records of `name` with SRV records that lead to these hosts and ports.
    pub fn set_srv_names(&self, name: &str, ttl: u32, targets: &[(impl AsRef<str>, u16)]) {
        let record = |(host, port): &(_, u16)| {
            let host: &str = AsRef::as_ref(host);
            let mut data = [1, 1, *port].map(u16::to_be_bytes).concat();
            for label in host.split('.').chain([""]) {
                data.push(label.len() as u8);
                data.extend(label.bytes());
            }
            Record { kind: SRV, ttl, data }
        };
        let records = targets.iter().map(record).collect();
        self.zone.lock().names.insert(name.to_owned(), records);
    }

    /// While set, every query gets SERVFAIL.
    pub fn fail(&self, failing: bool) {
        self.zone.lock().failing = failing;
    }

    pub fn queries(&self) -> usize {
        self.zone.lock().queries
    }
}

impl Drop for Dns {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Zone {
    fn answer(&mut self, query: &[u8]) -> Option<Vec<u8>> {
        self.queries += 1;
        let (mut labels, mut at) = (Vec::new(), 12);
        while let length @ 1.. = usize::from(*query.get(at)?) {
            labels.push(String::from_utf8_lossy(query.get(at + 1..=at + length)?).to_lowercase());
            at += 1 + length;
        }
        let question = query.get(12..at + 5)?;
        let kind = u16::from_be_bytes([query[at + 1], query[at + 2]]);
        let (code, records) = match self.names.get(&labels.join(".")) {
            _ if self.failing => (SERVER_FAILURE, Vec::new()),
            None => (NO_SUCH_NAME, Vec::new()),
            Some(records) => (0, records.iter().filter(|record| record.kind == kind).collect()),
        };
        let mut answer = vec![query[0], query[1], 0x85, 0x80 | code, 0, 1, 0, records.len() as u8, 0, 0, 0, 0];
        answer.extend(question);
        for record in records {
            // A pointer to the question's name, the type, and the class IN.
            answer.extend([0xc00c, record.kind, 1].map(u16::to_be_bytes).concat());
            answer.extend(record.ttl.to_be_bytes());
            answer.extend((record.data.len() as u16).to_be_bytes());
            answer.extend(&record.data);
        }
        Some(answer)
    }
}
