//! A backend's bytes: interim heads, and then a final one.

#![no_main]

mod wire;

use berthgate::fuzz::{Action, Passed, parse, pass_head};
use wire::{Head, Wire};

const OWN: &[&str] = &["connection", "content-length", "date", "location", "transfer-encoding", "upgrade", "x-id"];

#[derive(Debug, PartialEq)]
enum Event {
    Relayed { head: Head, left: usize, keep_backend: bool },
    Refused,
}

/// What the client asked for.
#[derive(Clone, Copy)]
struct Asked {
    head: bool,
    upgrade: bool,
    keep: bool,
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((bytes, step, flags)) = wire::unpack(data) else { return };
    let asked = Asked { head: flags & 1 != 0, upgrade: flags & 2 != 0, keep: flags & 4 != 0 };
    assert_eq!(relay(&bytes, bytes.len(), asked), relay(&bytes, step, asked), "reads of {step} bytes differ");
});

fn relay(bytes: &[u8], step: usize, asked: Asked) -> Vec<Event> {
    let request = format!("{} / HTTP/1.1\r\nHost: a\r\n\r\n", if asked.head { "HEAD" } else { "GET" });
    let mut client = Wire::new(request.as_bytes(), request.len());
    client.fill();
    let Ok(Some((mut routed, _))) = client.request(false) else { unreachable!() };
    assert!(matches!(routed.action, Action::Forward { .. }));
    let exchange = &mut routed.exchange;
    exchange.forwarding.upgrade = asked.upgrade.then(|| "websocket".to_owned());
    let flags = parse::ConnectionFlags { http10: false, keep_alive: asked.keep };

    let (mut wire, mut events, mut start) = (Wire::new(bytes, step), Vec::new(), 0);
    while !exchange.has_responded() {
        match pass_head(&mut wire.input, exchange, flags) {
            Ok(Some(passed)) => {
                let end = bytes.len() - wire.left();
                let head = relayed(&passed, &Head::lenient(&bytes[start..end]), asked);
                events.push(Event::Relayed { head, left: wire.left(), keep_backend: passed.keep_backend });
                start = end;
            }
            Ok(None) if wire.fill().is_some() => {}
            Ok(None) => break,
            Err(_) => {
                events.push(Event::Refused);
                break;
            }
        }
    }
    events
}

fn relayed(passed: &Passed, sent: &Head, asked: Asked) -> Head {
    let (status, ended, bytes) = (passed.status, passed.framing.is_done(), &passed.head);
    let head = Head::strict(bytes);
    head.check_against(sent, OWN);
    let mut fields = [httparse::EMPTY_HEADER; 300];
    let mut parsed = httparse::Response::new(&mut fields);
    assert_eq!((parsed.parse(bytes), parsed.code), (Ok(httparse::Status::Complete(bytes.len())), Some(status)));

    let framing = (head.length(), head.is_chunked());
    match status {
        ..200 | 204 => assert_eq!((framing, ended), ((None, false), status != 101), "{head:?}"),
        _ if status == 304 || asked.head => assert!(ended),
        _ => {
            let length = sent.length().filter(|_| !sent.is_chunked());
            assert_eq!((framing, ended), ((length, length.is_none()), length == Some(0)), "{head:?}");
            // The end of the body must be beyond doubt before another response is read after it.
            assert!(!passed.keep_backend || sent.length().is_some() != sent.is_chunked());
        }
    }
    let upgrades = !head.values("upgrade").is_empty();
    assert!(if status == 101 { upgrades && asked.upgrade && !passed.keep_backend } else { !upgrades || status == 426 });
    let closes = status >= 200 && !asked.keep;
    let connection = upgrades.then_some("Upgrade").into_iter().chain(closes.then_some("close"));
    assert_eq!(head.values("connection"), Vec::from_iter(connection));
    assert!(["keep-alive", "proxy-connection", "server"].iter().all(|name| head.values(name).is_empty()));
    head.steady()
}
