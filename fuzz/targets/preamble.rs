//! A connection's first bytes, on a listener with `proxy_protocol`.

#![no_main]

use std::net::IpAddr;

use berthgate::fuzz::{Peer, Sniffed, proxy_header};

type Client = (IpAddr, Option<u16>);

const UNTOLD: Client = (IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), None);

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let whole = read(data);
    // The first verdict stands, however much more has arrived.
    let first = (0..=data.len()).map(|end| (end, read(&data[..end]))).find(|(_, read)| read.0 != Sniffed::Incomplete);
    assert!(first.as_ref().is_none_or(|(_, first)| *first == whole), "{first:?}, but then {whole:?}");
    match whole {
        (Sniffed::Present { length }, client) => {
            assert_eq!(first.map(|(end, _)| end), Some(length), "the header does not end where it is accepted");
            assert_eq!(client, named(&data[..length]).map_or(UNTOLD, |(ip, port)| (ip.to_canonical(), Some(port))));
        }
        (_, client) => assert_eq!(client, UNTOLD),
    }
});

fn read(bytes: &[u8]) -> (Sniffed, Client) {
    let mut peer = Peer { ip: UNTOLD.0, dialled_port: None, listener: 0, tls: false, surplus: false };
    (proxy_header(bytes, &mut peer), (peer.ip, peer.dialled_port))
}

/// The source address and the destination port of an accepted header.
fn named(header: &[u8]) -> Option<(IpAddr, u16)> {
    if header.starts_with(b"PROXY ") {
        assert!(header.len() <= 107);
        let words: Vec<_> = str::from_utf8(header.strip_suffix(b"\r\n").unwrap()).unwrap().split(' ').collect();
        return (words[1] != "UNKNOWN").then(|| (words[2].parse().unwrap(), words[5].parse().unwrap()));
    }
    let number = |at: usize| u16::from_be_bytes([header[at], header[at + 1]]);
    assert_eq!(header.len(), 16 + usize::from(number(14)));
    match (header[12], header[13] >> 4) {
        (0x21, 1) => Some((IpAddr::from(*header[16..].first_chunk::<4>().unwrap()), number(26))),
        (0x21, 2) => Some((IpAddr::from(*header[16..].first_chunk::<16>().unwrap()), number(50))),
        _ => None,
    }
}
