//! The protocols on the two sides of the proxy, and the macros that run one test body over several of them.

use std::net::SocketAddr;

use super::{Proxy, Setup, one_route};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Protocol {
    Http10,
    Http11,
    Http2,
}

/// Pingora, chosen by `express: false`, forwards only idempotent requests with no body and no upgrade.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Driver {
    Express,
    Pingora,
}

impl Driver {
    pub fn setup(self, yaml: &str) -> Setup {
        Pairing { driver: self, ..Pairing::PLAIN }.setup(yaml)
    }

    pub async fn start(self, yaml: &str) -> Proxy {
        self.setup(yaml).start().await
    }
}

/// Whether a head announces the length of its body.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Framing {
    Sized,
    /// Chunks on HTTP/1.1, and frames with no `content-length` on HTTP/2.
    Streamed,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Pairing {
    pub client: Protocol,
    pub backend: Protocol,
    /// On both sides.
    pub tls: bool,
    pub driver: Driver,
}

impl Pairing {
    pub const PLAIN: Self =
        Self { client: Protocol::Http11, backend: Protocol::Http11, tls: false, driver: Driver::Express };

    /// Reads a name such as `h10_to_h1`, `h2_to_h2_tls` or `h1_to_h2_pingora`.
    pub fn named(name: &str) -> Self {
        let protocol = |word| match word {
            "h10" => Protocol::Http10,
            "h1" => Protocol::Http11,
            "h2" => Protocol::Http2,
            _ => panic!("{word} is not a protocol"),
        };
        let words: Vec<_> = name.split('_').collect();
        let mut pairing = Self { client: protocol(words[0]), backend: protocol(words[2]), ..Self::PLAIN };
        for option in &words[3..] {
            match *option {
                "tls" => pairing.tls = true,
                "pingora" => pairing.driver = Driver::Pingora,
                _ => panic!("{option} is not an option of a pairing"),
            }
        }
        pairing
    }

    /// The ways in which this client can frame an upload.
    pub fn framings(self) -> &'static [Framing] {
        match self.client {
            Protocol::Http10 => &[Framing::Sized],
            Protocol::Http11 | Protocol::Http2 => &[Framing::Sized, Framing::Streamed],
        }
    }

    /// Like [`one_route`], with an upstream that speaks this backend's protocol.
    pub fn one_route(self, servers: &[SocketAddr], upstream_options: &str, route_options: &str) -> String {
        let protocol = match (self.backend, self.tls) {
            (Protocol::Http2, false) => "protocol: h2c",
            (Protocol::Http2, true) => "protocol: h2, tls: {verify: false}",
            (_, false) => "protocol: http",
            (_, true) => "protocol: https, tls: {verify: false}",
        };
        one_route(servers, &format!("{protocol}, {upstream_options}"), route_options)
    }

    pub fn setup(self, yaml: &str) -> Setup {
        Setup::new(yaml).pairing(self)
    }

    /// Starts a proxy with the file that [`Self::one_route`] gives.
    pub async fn start(self, servers: &[SocketAddr], upstream_options: &str, route_options: &str) -> Proxy {
        self.setup(&self.one_route(servers, upstream_options, route_options)).start().await
    }
}

/// Turns each `async fn name(pairing: Pairing)` into one test for each pairing, such as `name::h2_to_h1`.
///
/// The list holds names that [`Pairing::named`] reads, and the groups that `runs!` defines.
macro_rules! across {
    ($pairings:tt: $($(#[$attribute:meta])* $name:ident),+ $(,)?) => {
        $(across!(@module $name [$(#[$attribute])*] $pairings);)+
    };
    (@module $name:ident $attributes:tt [$($pairing:ident),+]) => {
        mod $name {
            $(runs!($name $attributes $pairing);)+
        }
    };
}

macro_rules! runs {
    ($name:ident $attributes:tt usual) => {
        runs!($name $attributes h1_to_h1 h1_to_h2 h2_to_h1 h2_to_h2);
    };
    ($name:ident $attributes:tt http10) => {
        runs!($name $attributes h10_to_h1 h10_to_h2);
    };
    ($name:ident $attributes:tt tls) => {
        runs!($name $attributes h1_to_h1_tls h2_to_h2_tls);
    };
    ($name:ident $attributes:tt pingora) => {
        runs!($name $attributes h1_to_h1_pingora h1_to_h2_pingora h2_to_h1_pingora h2_to_h2_pingora);
    };
    ($name:ident [$(#[$attribute:meta])*] $pairing:ident) => {
        #[tokio::test]
        $(#[$attribute])*
        async fn $pairing() {
            super::$name($crate::support::Pairing::named(stringify!($pairing))).await;
        }
    };
    ($name:ident $attributes:tt $($pairing:ident)+) => {
        $(runs!($name $attributes $pairing);)+
    };
}

/// Turns each `async fn name(driver: Driver)` into the tests `name::express` and `name::pingora`.
///
/// It is for tests that choose their own protocols, and whose subject is a request that Pingora forwards.
macro_rules! both_drivers {
    ($($(#[$attribute:meta])* $name:ident),+ $(,)?) => {$(
        mod $name {
            #[tokio::test]
            $(#[$attribute])*
            async fn express() {
                super::$name($crate::support::Driver::Express).await;
            }

            #[tokio::test]
            $(#[$attribute])*
            async fn pingora() {
                super::$name($crate::support::Driver::Pingora).await;
            }
        }
    )+};
}
