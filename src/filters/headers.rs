//! The heads that go on: the request's to the backend, and the response's to the client.
//!
//! `Content-Length`, `Transfer-Encoding` and `Connection` are the drivers' to write.

use super::{Exchange, Peer, Request};
use crate::auth::{COOKIE_PREFIX, cookie_pairs};
use crate::config::{Scheme, Url};
use crate::controllers::previews::cookie;
use crate::telemetry::write_ip;

/// What becomes of one of a backend's headers.
pub enum Keep {
    Yes,
    No,
    As(String),
}

impl Exchange {
    /// The path and query for the backend, in pieces.
    pub fn forward_target(&self) -> [&str; 3] {
        match (&self.rewritten, &self.query) {
            (Some(target), _) => [target, "", ""],
            (None, Some(query)) => [&self.path, "?", query],
            (None, None) => [&self.path, "", ""],
        }
    }

    /// Gives `emit` each header for the backend.
    pub fn forward_headers(&self, request: &Request<'_>, peer: &Peer, mut emit: impl FnMut(&str, &[u8])) {
        let (Some(rules), Some(pool)) = (self.rules().map(|rules| &rules.request_headers), self.pool()) else { return };
        // Only HTTP/1.0 can come without a host.
        let sent_host = Some(self.authority.as_str()).filter(|host| !host.is_empty());
        emit("Host", pool.fixed_host.as_deref().or(sent_host).unwrap_or("localhost").as_bytes());
        let admitted = self.admitted.as_ref();
        let mut add = |name: &str, value: &[u8]| {
            if !rules.displaces(name) && admitted.is_none_or(|it| !it.guard.is_secret(name)) {
                emit(name, value);
            }
        };
        let nominated: Vec<_> = request.values("connection").filter(|value| nominates(value)).collect();
        let mut cookies = 0;
        for header in request.headers {
            let keep = match kind(header.name) {
                Kind::Hop | Kind::Own => false,
                Kind::Forwarding => self.trusted && !header.name.contains('_'),
                Kind::Login => {
                    self.trusted && !header.name.contains('_') && self.rules().is_some_and(|it| it.auth.is_none())
                }
                Kind::Cookie => {
                    cookies += 1;
                    false
                }
                Kind::Other => true,
            };
            if keep && !nominated.iter().any(|list| has_token(list, header.name)) {
                add(header.name, header.value);
            }
        }
        match cookies {
            0 => {}
            // On open routes too, since `cookie_domain` sends a session to every host.
            _ if self.hides_cookies => {
                let others = other_cookies(request);
                if !others.is_empty() {
                    add("Cookie", &others);
                }
            }
            1 => add("Cookie", request.header("cookie").unwrap_or_default()),
            // HTTP/2 splits them, and HTTP/1.1 allows only one line.
            _ => add("Cookie", &request.values("cookie").collect::<Vec<_>>().join(&b"; "[..])),
        }

        let believed = |name: &'static str| request.values(name).filter(|value| self.trusted && !value.is_empty());
        let mut chain = Vec::with_capacity(48);
        believed("x-forwarded-for").for_each(|earlier| chain.extend([earlier, b", "].concat()));
        write_ip(peer.ip, &mut chain);
        add("X-Forwarded-For", &chain);
        add("X-Forwarded-Proto", believed("x-forwarded-proto").next().unwrap_or(self.scheme.as_str().as_bytes()));
        if let Some(host) = believed("x-forwarded-host").next().or(sent_host.map(str::as_bytes)) {
            add("X-Forwarded-Host", host);
        }
        let port = peer.dialled_port.or(self.port).unwrap_or(self.scheme.default_port());
        add(
            "X-Forwarded-Port",
            believed("x-forwarded-port").next().unwrap_or(itoa::Buffer::new().format(port).as_bytes()),
        );
        add("X-Request-Id", self.id.as_bytes());
        admitted.iter().flat_map(|it| &it.identity.headers).for_each(|(name, value)| add(name, value.as_bytes()));
        rules.set.iter().for_each(|(name, value)| emit(name.as_str(), self.render(value).as_bytes()));
    }

    /// Judges a header of the backend's response. `connection` holds that response's `Connection` values.
    pub fn response_header(&mut self, name: &str, value: &[u8], connection: &[&[u8]]) -> Keep {
        let is = |known: &str| name.eq_ignore_ascii_case(known);
        if is("content-type") {
            self.long_lived |= value.starts_with(b"text/event-stream");
        }
        if is("content-length") || is("transfer-encoding") {
            return Keep::Yes;
        }
        let hop = is("connection") || is("keep-alive") || is("proxy-connection") || is("upgrade") || is("te");
        // A backend must not plant a session, which under `cookie_domain` would hold for other hosts too.
        let plants = is("set-cookie") && value.trim_ascii_start().starts_with(COOKIE_PREFIX.as_bytes());
        if hop || plants || self.rules().is_some_and(|rules| rules.response_headers.displaces(name)) {
            return Keep::No;
        }
        if connection.iter().any(|list| nominates(list) && has_token(list, name)) {
            return Keep::No;
        }
        if is("location") { self.relocate(value).map_or(Keep::Yes, Keep::As) } else { Keep::Yes }
    }

    /// Notes that a final response has come, and gives `emit` the headers to add to it.
    pub fn respond(&mut self, status: u16, mut emit: impl FnMut(&str, &[u8])) {
        self.status = status;
        self.long_lived |= status == 101;
        self.succeeded();
        for (name, value) in self.rules().iter().flat_map(|rules| &rules.response_headers.set) {
            emit(name.as_str(), self.render(value).as_bytes());
        }
        let renewed = self.admitted.as_ref().map_or(&[][..], |it| &it.cookies);
        renewed.iter().for_each(|cookie| emit("Set-Cookie", cookie.as_bytes()));
        if !renewed.is_empty() {
            // A shared cache must not hand this session to the next visitor.
            emit("Cache-Control", b"no-store");
        }
        if let Some(cookie) = self.sticky_cookie(self.scheme == Scheme::Https) {
            emit("Set-Cookie", cookie.as_bytes());
        }
    }

    /// A `Location` that points to a `url` upstream, turned to the host that the client asked.
    fn relocate(&self, location: &[u8]) -> Option<String> {
        let (pool, location) = (self.pool()?, str::from_utf8(location).ok()?);
        let own = pool.spec.url.as_ref().filter(|_| !self.authority.is_empty())?;
        let (scheme, rest) = location.split_once("//").filter(|(scheme, _)| !scheme.contains(['/', '?', '#']))?;
        let (authority, rest) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let named: Url =
            format!("{}://{authority}", scheme.strip_suffix(':').unwrap_or(own.scheme.as_str())).parse().ok()?;
        let told = pool.fixed_host.as_ref().is_some_and(|host| host.eq_ignore_ascii_case(&named.authority()));
        (named.authority() == own.authority() || told)
            .then(|| format!("{}://{}{rest}", self.scheme.as_str(), self.authority))
    }
}

enum Kind {
    /// It belongs to one connection, or frames the message.
    Hop,
    /// berthgate writes it anew.
    Own,
    /// It counts only from a trusted proxy.
    Forwarding,
    /// The same, but never on a route with `auth`, even `none`: its backend believes these to be berthgate's.
    Login,
    Cookie,
    Other,
}

fn kind(name: &str) -> Kind {
    let is = |known: &str| name.eq_ignore_ascii_case(known);
    // CGI-style backends read `_` as `-`.
    let starts = |prefix: &str| {
        let fold = |byte: u8| if byte == b'_' { b'-' } else { byte.to_ascii_lowercase() };
        name.len() >= prefix.len() && name.bytes().zip(prefix.bytes()).all(|(byte, known)| fold(byte) == known)
    };
    match name.as_bytes().first().map(u8::to_ascii_lowercase) {
        Some(b'x')
            if ["x-forwarded-for", "x-forwarded-proto", "x-forwarded-host", "x-forwarded-port", "x-request-id"]
                .into_iter()
                .any(is) =>
        {
            Kind::Own
        }
        Some(b'x') if starts("x-forwarded-") => Kind::Forwarding,
        Some(b'x') if starts("x-amzn-oidc-") => Kind::Login,
        Some(b'f') if is("forwarded") => Kind::Forwarding,
        Some(b'c') if is("cookie") => Kind::Cookie,
        _ if is("host") => Kind::Own,
        _ if is("connection") || is("content-length") || is("transfer-encoding") || is("keep-alive") || is("te") => {
            Kind::Hop
        }
        _ if is("upgrade")
            || is("expect")
            || is("proxy-connection")
            || is("proxy-authorization")
            || is("http2-settings") =>
        {
            Kind::Hop
        }
        _ => Kind::Other,
    }
}

/// A request's cookies as one line, without those of logins and of the previews' page.
fn other_cookies(request: &Request<'_>) -> Vec<u8> {
    let pairs = request.values("cookie").flat_map(cookie_pairs);
    pairs
        .filter(|pair| !pair.is_empty() && !pair.starts_with(COOKIE_PREFIX.as_bytes()))
        .filter(|pair| pair.split(|byte| *byte == b'=').next().map(<[u8]>::trim_ascii) != Some(cookie::NAME.as_bytes()))
        .collect::<Vec<_>>()
        .join(&b"; "[..])
}

/// Whether a comma-separated list holds `token`, in any letter case.
pub fn has_token(list: &[u8], token: &str) -> bool {
    list.split(|byte| *byte == b',').any(|item| item.trim_ascii().eq_ignore_ascii_case(token.as_bytes()))
}

/// Whether a `Connection` value may name further headers. The usual ones do not.
fn nominates(connection: &[u8]) -> bool {
    !connection.eq_ignore_ascii_case(b"keep-alive") && !connection.eq_ignore_ascii_case(b"close")
}
