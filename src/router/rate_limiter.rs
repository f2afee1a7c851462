//! `rate_limit`: the generic cell rate algorithm, for each client, in bounded memory.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::config::RateLimit;
use crate::upstream::ticks;

/// Clients in one generation. With two generations, a limiter holds under 4 MiB.
const GENERATION: usize = 50_000;

pub struct RateLimiter {
    pub spec: RateLimit,
    /// Nanoseconds that one request costs, and how far a client may run ahead.
    step: u64,
    slack: u64,
    clients: Mutex<Clients>,
}

/// For each client, when its allowance is whole again. A full generation pushes the older one out, so
/// a flood of addresses makes the limiter forget only clients that have been quiet since.
#[derive(Default)]
struct Clients {
    young: HashMap<IpAddr, u64>,
    old: HashMap<IpAddr, u64>,
}

impl RateLimiter {
    pub fn new(spec: RateLimit) -> Self {
        let step = (1e9 / spec.per_second) as u64;
        let burst = spec.burst.map_or(spec.per_second.ceil() as u64, |burst| burst.get().into());
        Self { spec, step, slack: step.saturating_mul(burst - 1), clients: Mutex::default() }
    }

    /// Counts a request, or says how long the client must wait.
    pub fn admit(&self, client: IpAddr, now: Instant) -> Result<(), Duration> {
        // One subscriber has a whole /64.
        let key = match client {
            IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
            ip => ip,
        };
        let (now, clients) = (ticks(now), &mut *self.clients.lock());
        if clients.young.len() >= GENERATION {
            clients.old = std::mem::take(&mut clients.young);
        }
        let whole = clients.young.entry(key).or_insert_with(|| clients.old.get(&key).copied().unwrap_or(0));
        let ahead = whole.saturating_sub(now);
        if ahead > self.slack {
            return Err(Duration::from_nanos(ahead - self.slack));
        }
        *whole = (now + ahead).saturating_add(self.step);
        Ok(())
    }

    #[cfg(test)]
    fn remembered(&self) -> usize {
        let clients = self.clients.lock();
        clients.young.len() + clients.old.len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_addresses_neither_grows_the_limiter_nor_frees_a_busy_client() {
        let (limiter, now) = (RateLimiter::new(RateLimit { per_second: 2.0, burst: None }), Instant::now());
        let busy: IpAddr = "2001:db8::1".parse().unwrap();
        assert_eq!([(); 3].map(|()| limiter.admit(busy, now)), [Ok(()), Ok(()), Err(Duration::from_millis(500))]);
        for flood in 0..3 * GENERATION as u32 {
            assert!(limiter.admit(flood.to_be_bytes().into(), now).is_ok());
            assert!(flood % 10_000 != 0 || limiter.admit("2001:db8::2".parse().unwrap(), now).is_err());
        }
        assert!(limiter.remembered() <= 2 * GENERATION);
        assert!(limiter.admit(busy, now + Duration::from_millis(500)).is_ok());
    }
}
