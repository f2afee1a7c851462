//! `discovery.owners`: which services may claim a host.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::values::from_text;
use super::{Glob, Host};

#[derive(Debug, Clone, Default, PartialEq, JsonSchema)]
pub struct Owners(pub BTreeMap<Host, Vec<ServicePattern>>);

impl Owners {
    /// The most exact entry that covers every name of `host`.
    pub fn entry(&self, host: &Host) -> Option<(&Host, &[ServicePattern])> {
        if self.0.is_empty() {
            return None;
        }
        let name = host.as_str();
        let wildcards = name.match_indices('.').filter_map(|(at, _)| format!("*{}", &name[at..]).parse().ok());
        let entry = [host.clone()].into_iter().chain(wildcards).find_map(|key| self.0.get_key_value(&key));
        entry.map(|(owned, patterns)| (owned, &patterns[..]))
    }
}

impl<'de> Deserialize<'de> for Owners {
    /// A plain map would let `example.com.` silently replace `example.com`.
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        struct Entries;
        impl<'de> Visitor<'de> for Entries {
            type Value = Owners;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a map of hosts")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Owners, A::Error> {
                let mut owners = BTreeMap::new();
                while let Some((host, patterns)) = entries.next_entry::<Host, _>()? {
                    if owners.insert(host.clone(), patterns).is_some() {
                        return Err(A::Error::custom(format!("{host} is listed twice; join the two lists")));
                    }
                }
                Ok(Owners(owners))
            }
        }
        from.deserialize_map(Entries)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ServiceKind {
    Ecs,
    CloudMap,
}

impl ServiceKind {
    /// What the name of such a service starts with.
    pub fn prefix(self) -> &'static str {
        match self {
            Self::Ecs => "ecs:",
            Self::CloudMap => "cloudmap:",
        }
    }
}

from_text!(ServicePattern "string");

/// `CLUSTER/SERVICE` or `NAMESPACE/SERVICE`, with `*`, `?` and `[a-z]`. `ecs:` or `cloudmap:` before it says which.
#[derive(Debug, Clone, PartialEq)]
pub struct ServicePattern {
    pub kind: Option<ServiceKind>,
    /// The cluster or the namespace.
    pub scope: Glob,
    pub service: Glob,
}

impl FromStr for ServicePattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let invalid = || {
            format!("`{text}` is not a pattern of services; write it like prod/web*, ecs:prod/web or cloudmap:apps/web")
        };
        let kind = [ServiceKind::Ecs, ServiceKind::CloudMap].into_iter().find(|kind| text.starts_with(kind.prefix()));
        let name = &text[kind.map_or(0, |kind| kind.prefix().len())..];
        if name.contains(|c: char| !c.is_ascii_graphic() || c == ',' || c == ':') {
            return Err(invalid());
        }
        let (scope, service) = name.rsplit_once('/').ok_or_else(invalid)?;
        match (scope.parse(), service.parse()) {
            (Ok(scope), Ok(service)) => Ok(Self { kind, scope, service }),
            _ => Err(invalid()),
        }
    }
}
