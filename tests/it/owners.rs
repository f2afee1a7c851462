//! Which service may claim a host.
