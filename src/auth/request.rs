//! A request, as far as a login needs it.

use httparse::Header;

use crate::config::Scheme;
use crate::http::fields::cookie_pairs;

pub struct AuthRequest<'a> {
    pub method: &'a str,
    pub scheme: Scheme,
    /// As it was sent, and as it is matched.
    pub authority: &'a str,
    pub host: &'a str,
    pub path: &'a str,
    pub query: Option<&'a str>,
    pub headers: &'a [Header<'a>],
    pub upgrade: bool,
}

impl<'a> AuthRequest<'a> {
    /// A header that was sent exactly once. Of two, the backend might read the one that was not checked.
    pub fn only(&self, name: &str) -> Option<&'a [u8]> {
        let mut values = self.values(name);
        let first = values.next()?;
        if values.next().is_some() { None } else { Some(first) }
    }

    /// What follows `scheme` in `Authorization`.
    pub fn credentials(&self, scheme: &str) -> Option<&'a str> {
        let (sent, rest) = str::from_utf8(self.only("authorization")?).ok()?.split_once(' ')?;
        sent.eq_ignore_ascii_case(scheme).then(|| rest.trim())
    }

    pub fn cookies(&self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        let pairs = self.values("cookie").flat_map(cookie_pairs);
        pairs.filter_map(|pair| {
            memchr::memchr(b'=', pair).map(|at| (pair[..at].trim_ascii(), pair[at + 1..].trim_ascii()))
        })
    }

    pub fn parameter(&self, name: &str) -> Option<String> {
        let mut pairs = url::form_urlencoded::parse(self.query?.as_bytes());
        pairs.find(|(key, _)| key == name).map(|(_, value)| value.into_owned())
    }

    /// Whether a person is looking, who can be sent to a login page.
    pub fn is_page_load(&self) -> bool {
        let accepts_pages = || self.values("accept").any(|kinds| memchr::memmem::find(kinds, b"text/html").is_some());
        self.method == "GET"
            && !self.upgrade
            && self.only("sec-fetch-mode").map_or_else(accepts_pages, |mode| mode == b"navigate")
    }

    pub fn url(&self) -> String {
        let query = self.query.map(|query| format!("?{query}")).unwrap_or_default();
        format!("{}://{}{}{query}", self.scheme.as_str(), self.authority, self.path)
    }

    fn values(&self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        self.headers.iter().filter(move |header| header.name.eq_ignore_ascii_case(name)).map(|header| header.value)
    }
}
