//! A client's bytes: requests one after another, each with its body.

#![no_main]

mod wire;

use berthgate::fuzz::{Action, Framing, RequestHead, parse};
use wire::{Head, Wire};

const OWN: &[&str] = &[
    "connection",
    "content-length",
    "cookie",
    "host",
    "transfer-encoding",
    "upgrade",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-port",
    "x-forwarded-proto",
    "x-moved",
    "x-request-id",
];

#[derive(Debug, PartialEq)]
enum Event {
    Forwarded(Head),
    Answered(u16),
    Body { length: usize, data: usize },
    BadBody,
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((bytes, step, flags)) = wire::unpack(data) else { return };
    let [whole, split] = [bytes.len(), step].map(|step| {
        let mut events = Vec::new();
        serve(&bytes, step, flags & 1 == 1, &mut events);
        events
    });
    assert_eq!(whole, split, "reads of {step} bytes change the result");
});

fn serve(bytes: &[u8], step: usize, trusted: bool, events: &mut Vec<Event>) -> Option<()> {
    let mut wire = Wire::new(bytes, step);
    let at = |wire: &Wire| bytes.len() - wire.left();
    loop {
        let (start, mut announced) = (at(&wire), true);
        let (routed, framing) = loop {
            match wire.request(trusted) {
                Ok(Some(read)) => break read,
                Ok(None) => announced = wire.fill().map(|count| parse::ends_head(wire.input.bytes(), count))?,
                Err(cause) => {
                    events.push(Event::Answered(cause.status()));
                    return None;
                }
            }
        };
        events.push(match &routed.action {
            Action::Reply(reply) => {
                assert!(reply.headers.iter().all(|(_, value)| !value.contains(['\r', '\n', '\0'])));
                Event::Answered(reply.status)
            }
            Action::Forward { head, .. } => {
                Event::Forwarded(forwarded(head, framing, &Head::lenient(&bytes[start..at(&wire)]), trusted))
            }
        });
        assert!(announced, "the connection would wait on a whole head");

        let (start, mut body, mut data, mut trailers) = (at(&wire), framing, 0, Vec::new());
        loop {
            let Some(count) = body.decode(wire.input.bytes(), &mut trailers, |piece| data += piece.len()) else {
                events.push(Event::BadBody);
                return None;
            };
            wire.input.consume(count);
            if body.is_done() {
                break;
            }
            wire.fill()?;
        }
        let length = at(&wire) - start;
        match framing {
            Framing::Length(declared) => assert_eq!([length, data], [declared as usize; 2]),
            _ => assert_eq!(chunked(&bytes[start..]), Some((length, data))),
        }
        assert!(bytes[..at(&wire)].ends_with(&trailers), "the trailers are not the end of the body");
        for (name, value) in parse::trailers(&trailers).iter().flatten() {
            assert!(wire::is_token(name.as_str()) && !value.as_bytes().iter().any(|byte| b"\r\n\0".contains(byte)));
        }
        events.push(Event::Body { length, data });
    }
}

fn forwarded(written: &RequestHead, framing: Framing, sent: &Head, trusted: bool) -> Head {
    let text = written.text();
    let head = Head::strict(text);
    assert_eq!(written.fields().count(), head.fields.len(), "an HTTP/2 backend would get other fields");
    head.check_against(sent, OWN);
    let mut fields = [httparse::EMPTY_HEADER; 256];
    assert_eq!(httparse::Request::new(&mut fields).parse(text), Ok(httparse::Status::Complete(text.len())));
    let [method, target, "HTTP/1.1"] = head.start.split(' ').collect::<Vec<_>>()[..] else { panic!("{head:?}") };
    assert!(sent.start.split(' ').next() == Some(method) && target.starts_with('/'), "{head:?}");

    assert_eq!((head.length(), head.is_chunked()), (sent.length(), sent.is_chunked()));
    match framing {
        Framing::Length(length) => assert!(!head.is_chunked() && head.length().unwrap_or(0) == length),
        _ => assert!(head.is_chunked()),
    }
    for name in ["host", "x-forwarded-for", "x-forwarded-proto", "x-forwarded-port", "x-request-id"] {
        assert_eq!(head.values(name).len(), 1, "{name} in {head:?}");
    }
    assert!(trusted || (head.values("x-forwarded-for") == ["127.0.0.1"] && head.values("forwarded").is_empty()));
    assert_eq!(head.values("upgrade"), Vec::from_iter(written.upgrade.is_some().then_some("websocket")));

    let path = percent_encoding::percent_decode_str(target.split('?').next().unwrap()).decode_utf8_lossy();
    let mut segments = path.split(['/', '\\']).filter_map(|it| it.split(';').next()).filter(|it| !it.is_empty());
    assert!(!segments.clone().any(|segment| matches!(segment, "." | "..")), "{target} holds a dot segment");
    let guarded = segments.next().is_some_and(|first| first.eq_ignore_ascii_case("admin"));
    // A host's own routes come before `/admin`, and a rewrite may lead anywhere.
    let exempt = !head.values("x-moved").is_empty() || head.values("host") != ["127.0.0.1:3"];
    assert!(!guarded || exempt, "{target} passed the rule on /admin");
    head.steady()
}

/// The length of a chunked body and of its data, read by lines.
fn chunked(bytes: &[u8]) -> Option<(usize, usize)> {
    fn line<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
        let line = rest.split_off(..=rest.iter().position(|byte| *byte == b'\n')?)?;
        line.strip_suffix(b"\r\n").filter(|line| !line.contains(&b'\r'))
    }
    let (mut rest, mut data) = (bytes, 0);
    loop {
        let digits = line(&mut rest)?.split(|byte| *byte == b';').next()?.trim_ascii_end();
        let size = usize::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()?;
        if size == 0 {
            while !line(&mut rest)?.is_empty() {}
            return Some((bytes.len() - rest.len(), data));
        }
        (rest, data) = (rest.get(size..)?.strip_prefix(b"\r\n")?, data + size);
    }
}
