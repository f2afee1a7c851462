//! Why berthgate answered a request itself, or broke it off.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    Malformed(&'static str),
    SlowClient,
    TargetTooLong,
    HeadTooLarge,
    BodyTooLarge,
    Forbidden,
    Unauthorized(&'static str),
    Denied(&'static str),
    LoginUnavailable(&'static str),
    MethodNotAllowed,
    RateLimited,
    NoRoute,
    NotReady,
    NoBackend,
    /// It runs on demand, and no task is ready yet.
    Starting,
    Maintenance,
    Overloaded,
    Refused,
    Unroutable,
    ConnectTimeout,
    BadCertificate,
    BadHandshake,
    /// The backend closed the connection before its response began.
    Terminated,
    /// The backend's response broke off.
    Incomplete,
    BadResponse,
    ResponseTimeout,
    /// The backend's status is in `retry_on`, and its response was dropped for another try.
    RetriedStatus(u16),
    /// The backend's response was dropped for one of `error_pages`.
    ReplacedStatus(u16),
    ClientClosed,
}

/// Whose fault a failure was. Only a backend's own count against it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    Client,
    Backend,
    /// berthgate's: it has run out of something, or has nowhere to send the request.
    Proxy,
}

impl Cause {
    pub const AMBIGUOUS_FRAMING: Self = Self::Malformed("the body's framing is ambiguous");
    pub const MALFORMED_BODY: Self = Self::Malformed("the chunked body is malformed");

    pub fn fault(self) -> Fault {
        match self {
            Self::Malformed(_)
            | Self::SlowClient
            | Self::TargetTooLong
            | Self::HeadTooLarge
            | Self::BodyTooLarge
            | Self::Forbidden
            | Self::Unauthorized(_)
            | Self::Denied(_)
            | Self::MethodNotAllowed
            | Self::RateLimited
            | Self::NoRoute
            | Self::ClientClosed => Fault::Client,
            Self::Refused
            | Self::Unroutable
            | Self::ConnectTimeout
            | Self::BadCertificate
            | Self::BadHandshake
            | Self::Terminated
            | Self::Incomplete
            | Self::BadResponse
            | Self::ResponseTimeout
            | Self::RetriedStatus(_) => Fault::Backend,
            Self::LoginUnavailable(_)
            | Self::NotReady
            | Self::NoBackend
            | Self::Starting
            | Self::Maintenance
            | Self::ReplacedStatus(_)
            | Self::Overloaded => Fault::Proxy,
        }
    }

    pub fn status(self) -> u16 {
        self.facts().0
    }

    /// Its name in `Proxy-Status` and the access log: an error type of RFC 9209, or `client_closed`.
    pub fn token(self) -> &'static str {
        self.facts().1
    }

    /// For people. It names no address.
    pub fn text(self) -> &'static str {
        self.facts().2
    }

    fn facts(self) -> (u16, &'static str, &'static str) {
        match self {
            Self::Malformed(what) => (400, "http_request_error", what),
            Self::SlowClient => (408, "http_request_error", "the request took too long to arrive"),
            Self::TargetTooLong => (414, "http_request_error", "the target is longer than 64 KiB"),
            Self::HeadTooLarge => (431, "http_request_error", "the head is larger than 64 KiB or 200 fields"),
            Self::BodyTooLarge => (413, "http_request_error", "the body is larger than this route allows"),
            Self::Forbidden => (403, "http_request_denied", "this address may not use this route"),
            Self::Unauthorized(why) => (401, "http_request_denied", why),
            Self::Denied(why) => (403, "http_request_denied", why),
            Self::LoginUnavailable(why) => (503, "proxy_internal_error", why),
            Self::MethodNotAllowed => (405, "http_request_denied", "this method is not allowed here"),
            Self::RateLimited => (429, "http_request_denied", "too many requests"),
            Self::NoRoute => (404, "destination_not_found", "no route takes this host and path"),
            Self::NotReady => (503, "destination_unavailable", "the proxy is starting"),
            Self::NoBackend => (503, "destination_unavailable", "the route has no backend"),
            Self::Starting => (503, "destination_unavailable", "the service is starting"),
            Self::Maintenance => (503, "destination_unavailable", "the service is down for maintenance"),
            Self::Overloaded => (503, "connection_limit_reached", "there is no room for this request"),
            Self::Refused => (502, "connection_refused", "the backend refused the connection"),
            Self::Unroutable => (502, "destination_ip_unroutable", "the backend cannot be reached"),
            Self::ConnectTimeout => (504, "connection_timeout", "the backend did not accept the connection in time"),
            Self::BadCertificate => (502, "tls_certificate_error", "the backend's certificate is not trusted"),
            Self::BadHandshake => (502, "tls_protocol_error", "TLS with the backend failed"),
            Self::Terminated => (502, "connection_terminated", "the backend closed the connection"),
            Self::Incomplete => (502, "http_response_incomplete", "the backend's response broke off"),
            Self::BadResponse => (502, "http_protocol_error", "the backend's response is malformed"),
            Self::ResponseTimeout => (504, "http_response_timeout", "the backend did not answer in time"),
            Self::RetriedStatus(status) | Self::ReplacedStatus(status) => {
                (status, "destination_unavailable", "the backend answered with an error")
            }
            Self::ClientClosed => (499, "client_closed", "the client went away"),
        }
    }
}
