//! Black-box tests: each starts the real binary and speaks to it over loopback sockets.

#[macro_use]
mod support;

mod admin;
mod backend_connections;
mod balancing;
mod blame;
mod bodies;
mod buffering;
mod certificates;
mod cli;
mod clients;
mod compression;
mod control;
mod cors;
#[cfg(feature = "demo")]
mod discovery;
mod dns;
mod drain;
mod error_pages;
mod errors;
mod examples;
mod flow_control;
mod grpc;
mod guards;
mod header_rules;
mod headers;
mod health;
mod http1;
mod http2;
mod import_mirage;
mod interim;
mod outliers;
mod overload;
mod owners;
mod parity;
mod passthrough;
mod placeholders;
#[cfg(feature = "demo")]
mod previews;
mod probe;
mod proxy_protocol;
mod queue;
mod reload;
mod replays;
mod replicas;
mod retries;
mod routing;
mod rules;
mod secrets;
mod silence;
mod targets;
mod telemetry;
mod tls;
mod trailers;
mod upgrades;
#[cfg(feature = "demo")]
mod wake;
mod websocket;
