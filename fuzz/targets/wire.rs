//! What the `request` and `response` targets share: a connection without a socket, and a second reader of heads.

use std::sync::LazyLock;

use berthgate::fuzz::{Buffer, Cause, Framing, Peer, RoutedRequest, SharedState, load, parse, ready_state};

static STATE: LazyLock<&SharedState> = LazyLock::new(|| ready_state(load(include_bytes!("routes.yaml")).unwrap()));

fn peer(trusted: bool) -> Peer {
    Peer { ip: [127, 0, 0, 1 + u8::from(trusted)].into(), dialled_port: None, listener: 0, tls: false, surplus: false }
}

/// The bytes to send, the size of each read, and the flags that the input's last two bytes choose.
pub fn unpack(data: &[u8]) -> Option<(Vec<u8>, usize, u8)> {
    let (bytes, &[step, flags]) = data.split_last_chunk()?;
    let (mut bytes, step) = (bytes.to_vec(), usize::from(step) + 1);
    // Inputs are short, so one byte is repeated to reach the limits on sizes.
    if flags == 0xFF && step < bytes.len() {
        bytes.splice(step..step, vec![bytes[step]; (64 << 10) - 512 + 8 * step]);
        return Some((bytes, 16_000 + step, flags));
    }
    Some((bytes, step, flags))
}

pub struct Wire<'a> {
    pub input: Buffer,
    unread: &'a [u8],
    step: usize,
}

impl<'a> Wire<'a> {
    pub fn new(unread: &'a [u8], step: usize) -> Self {
        Self { input: Buffer::default(), unread, step }
    }

    /// Reads once. `None` at the end.
    pub fn fill(&mut self) -> Option<usize> {
        assert!(!self.input.is_full(), "a full buffer waits for more");
        let room = self.input.room(self.step.min(self.unread.len()));
        let count = room.len();
        room.copy_from_slice(self.unread.split_off(..count).unwrap());
        self.input.filled(count);
        (count > 0).then_some(count)
    }

    /// Takes one request's head, and gives the framing of its body too. `None` while it is incomplete.
    pub fn request(&mut self, trusted: bool) -> Result<Option<(RoutedRequest, Framing)>, Cause> {
        let read = parse::request(&self.input, |parsed| {
            let routed = RoutedRequest::new(*STATE, &parsed.request, &peer(trusted), None);
            (routed.ok().expect("no route has a login"), Framing::of(parsed.request.body), parsed.length)
        });
        Ok(read?.map(|(routed, body, length)| {
            self.input.consume(length);
            (routed, body)
        }))
    }

    /// How many bytes have not been consumed.
    pub fn left(&self) -> usize {
        self.input.bytes().len() + self.unread.len()
    }
}

impl Drop for Wire<'_> {
    fn drop(&mut self) {
        self.input.consume(self.input.bytes().len());
    }
}

/// A head in which each byte is a `char`, and names are in lower case.
#[derive(Debug, PartialEq)]
pub struct Head {
    pub start: String,
    pub fields: Vec<(String, String)>,
}

impl Head {
    /// Reads a head that berthgate wrote. It must be exactly one, with nothing that two readers could split apart.
    pub fn strict(bytes: &[u8]) -> Self {
        let text = latin1(bytes);
        let lines = text.strip_suffix("\r\n\r\n").expect("the head does not end");
        assert!(lines.split("\r\n").flat_map(str::bytes).all(|byte| byte == b'\t' || !byte.is_ascii_control()));
        let head = Self::lenient(bytes);
        assert_eq!(head.fields.len() + 1, lines.split("\r\n").count(), "a line is no field: {text:?}");
        assert!(!lines.split("\r\n").skip(1).any(|line| line.split(':').next().unwrap().contains([' ', '\t'])));
        assert!(head.fields.iter().all(|(name, _)| is_token(name)), "{text:?}");
        head
    }

    /// Reads a head that berthgate accepted.
    pub fn lenient(bytes: &[u8]) -> Self {
        let text = latin1(bytes);
        // A folded line goes on after one space.
        let text = text.lines().fold(String::new(), |joined, line| match line.strip_prefix([' ', '\t']) {
            Some(rest) => format!("{} {}", joined.trim_end_matches([' ', '\t']), rest.trim_start_matches([' ', '\t'])),
            None => format!("{joined}\n{line}"),
        });
        let mut lines = text.trim_start_matches(['\r', '\n']).lines();
        let start = lines.next().unwrap().to_owned();
        let trim = |text: &str| text.trim_matches([' ', '\t']).to_owned();
        let fields = lines.map_while(|line| line.split_once(':'));
        Self { start, fields: fields.map(|(name, value)| (trim(name).to_ascii_lowercase(), trim(value))).collect() }
    }

    pub fn values(&self, name: &str) -> Vec<&str> {
        self.fields.iter().filter(|field| field.0 == name).map(|field| field.1.as_str()).collect()
    }

    pub fn length(&self) -> Option<u64> {
        self.values("content-length").first().map(|list| list.split(',').next().unwrap().trim().parse().unwrap())
    }

    pub fn is_chunked(&self) -> bool {
        self.values("transfer-encoding").iter().any(|coding| coding.eq_ignore_ascii_case("chunked"))
    }

    /// Checks that it is framed at most once, and that each field was `sent` or is among berthgate's `own`.
    pub fn check_against(&self, sent: &Self, own: &[&str]) {
        assert!(self.values("content-length").len() + self.values("transfer-encoding").len() <= 1, "{self:?}");
        for field in &self.fields {
            assert!(own.contains(&&*field.0) || sent.fields.contains(field), "{field:?} was injected");
        }
    }

    /// Without the fields that differ from run to run.
    pub fn steady(mut self) -> Self {
        self.fields.retain(|(name, _)| !["date", "x-id", "x-request-id"].contains(&&**name));
        self
    }
}

pub fn is_token(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte))
}

fn latin1(bytes: &[u8]) -> String {
    bytes.iter().copied().map(char::from).collect()
}
