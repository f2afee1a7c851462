//! What may come before a connection's first request: a PROXY header, and HTTP/2's preface.

use std::net::IpAddr;

use ppp::{PartialResult, v1, v2};

use crate::http::Peer;

const V1_LONGEST: usize = 107;
const H2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

#[derive(Debug, PartialEq, Eq)]
pub enum Sniffed {
    Present {
        length: usize,
    },
    Absent,
    /// More bytes will tell.
    Incomplete,
}

/// Reads exactly one PROXY header into `peer`. One without addresses, as health checks send, leaves it as it is.
pub fn proxy_header(bytes: &[u8], peer: &mut Peer) -> Sniffed {
    let begins = |signature: &[u8]| bytes.iter().zip(signature).all(|(byte, expected)| byte == expected);
    let (length, client): (_, Option<(IpAddr, u16)>) = if begins(v2::PROTOCOL_PREFIX) {
        match v2::Header::try_from(bytes) {
            Ok(header) => match header.addresses {
                _ if header.command == v2::Command::Local => (header.len(), None),
                v2::Addresses::IPv4(ends) => (header.len(), Some((ends.source_address.into(), ends.destination_port))),
                v2::Addresses::IPv6(ends) => (header.len(), Some((ends.source_address.into(), ends.destination_port))),
                _ => (header.len(), None),
            },
            Err(error) if error.is_incomplete() || bytes.len() < 16 => return Sniffed::Incomplete,
            Err(_) => return Sniffed::Absent,
        }
    } else if begins(b"PROXY ") {
        let Some(end) = bytes.iter().take(V1_LONGEST).position(|byte| *byte == b'\n') else {
            return if bytes.len() < V1_LONGEST { Sniffed::Incomplete } else { Sniffed::Absent };
        };
        // ppp takes a space for the CR, and stops reading at the first CR wherever it stands.
        if memchr::memchr(b'\r', &bytes[..end]) != Some(end - 1) {
            return Sniffed::Absent;
        }
        match v1::Header::try_from(&bytes[..=end]).map(|header| header.addresses) {
            Ok(v1::Addresses::Tcp4(ends)) => (end + 1, Some((ends.source_address.into(), ends.destination_port))),
            Ok(v1::Addresses::Tcp6(ends)) => (end + 1, Some((ends.source_address.into(), ends.destination_port))),
            Ok(v1::Addresses::Unknown) => (end + 1, None),
            Err(_) => return Sniffed::Absent,
        }
    } else {
        return Sniffed::Absent;
    };
    if let Some((ip, port)) = client {
        peer.ip = ip.to_canonical();
        peer.dialled_port = Some(port);
    }
    Sniffed::Present { length }
}

pub fn h2_preface(bytes: &[u8]) -> Sniffed {
    if bytes.starts_with(H2_PREFACE) {
        Sniffed::Present { length: H2_PREFACE.len() }
    } else if H2_PREFACE.starts_with(bytes) {
        Sniffed::Incomplete
    } else {
        Sniffed::Absent
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_text_header_ends_with_crlf_and_holds_no_other_cr() {
        let mut peer = Peer { ip: [127, 0, 0, 1].into(), dialled_port: None, listener: 0, tls: false, surplus: false };
        for start in ["PROXY TCP4 192.0.2.1 192.0.2.2 1 2", "PROXY TCP6 ::1 ::2 1 2", "PROXY UNKNOWN"] {
            let mut read = |end| proxy_header(format!("{start}{end}").as_bytes(), &mut peer);
            assert_eq!(read("\r\n"), Sniffed::Present { length: start.len() + 2 });
            for end in [" \n", "\n", "\r\r\n", "\r \n", "\rx\r\n"] {
                assert_eq!(read(end), Sniffed::Absent, "{start}{end:?}");
            }
        }
    }
}
