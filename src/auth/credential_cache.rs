//! Credentials that were verified a moment ago, so that most requests need no cryptography.

use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::RwLock;

use super::{Identity, Verdict};
use crate::telemetry::unix_seconds;

/// In seconds. This is also how long a removed user or key can go on working.
const LIFETIME: u64 = 30;
/// Bytes in one generation. A full one pushes the older one out.
const GENERATION: usize = 8 << 20;

#[derive(Default)]
pub struct CredentialCache(RwLock<Generations>);

/// With the time until which it holds.
type Entry = (Arc<Identity>, u64);

#[derive(Default)]
struct Generations {
    entries: [HashMap<Vec<u8>, Entry>; 2],
    bytes: usize,
    begun: u64,
}

impl CredentialCache {
    pub fn get(&self, credentials: &[u8]) -> Option<Verdict> {
        let generations = self.0.read();
        let (identity, until) = generations.entries.iter().find_map(|entries| entries.get(credentials))?;
        (unix_seconds() < *until).then(|| Verdict::Pass(identity.clone(), Vec::new()))
    }

    /// Remembers `identity`, but not past `expires`, in seconds since 1970.
    pub fn put(&self, credentials: &[u8], identity: Identity, expires: u64) -> Verdict {
        let generations = &mut *self.0.write();
        let identity = Arc::new(identity);
        let now = unix_seconds();
        if generations.bytes > GENERATION || now > generations.begun + LIFETIME {
            generations.entries = [HashMap::default(), std::mem::take(&mut generations.entries[0])];
            generations.bytes = 0;
            generations.begun = now;
        }
        generations.bytes +=
            128 + credentials.len() + identity.headers.iter().map(|(_, value)| value.len()).sum::<usize>();
        generations.entries[0].insert(credentials.to_vec(), (identity.clone(), expires.min(now + LIFETIME)));
        Verdict::Pass(identity, Vec::new())
    }
}
