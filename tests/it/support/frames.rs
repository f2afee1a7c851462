//! An HTTP/2 backend played frame by frame, for what the h2 library will not send.

use super::Wire;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const PING: u8 = 6;
const GOAWAY: u8 = 7;
const ACK: u8 = 1;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;

pub struct Frames(Wire);

struct Frame {
    kind: u8,
    flags: u8,
    stream: u32,
}

impl Frames {
    /// Exchanges the prefaces.
    pub async fn accept(mut wire: Wire) -> Self {
        assert_eq!(wire.take(24).await.unwrap(), b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
        let mut frames = Self(wire);
        frames.write(SETTINGS, 0, 0, &[]).await;
        frames
    }

    /// Reads to the end of the next request, and gives its stream.
    pub async fn request(&mut self) -> u32 {
        loop {
            let frame = self.read().await;
            if matches!(frame.kind, DATA | HEADERS) && frame.flags & END_STREAM != 0 {
                return frame.stream;
            }
        }
    }

    /// Answers 204.
    pub async fn answer(&mut self, stream: u32) {
        const STATUS_204: u8 = 0x89;
        self.write(HEADERS, END_STREAM | END_HEADERS, stream, &[STATUS_204]).await;
    }

    pub async fn reset(&mut self, stream: u32, reason: h2::Reason) {
        self.write(RST_STREAM, 0, stream, &u32::from(reason).to_be_bytes()).await;
    }

    /// Promises that no stream after `last` has been or will be acted on.
    pub async fn go_away(&mut self, last: u32, reason: h2::Reason) {
        self.write(GOAWAY, 0, 0, &[last.to_be_bytes(), u32::from(reason).to_be_bytes()].concat()).await;
    }

    /// Returns once the proxy has read all that was sent before.
    pub async fn ping(&mut self) {
        self.write(PING, 0, 0, &[0; 8]).await;
        loop {
            let frame = self.read().await;
            if frame.kind == PING && frame.flags == ACK {
                return;
            }
        }
    }

    async fn read(&mut self) -> Frame {
        let head = self.0.take(9).await.expect("a frame arrives");
        let length = u32::from_be_bytes([0, head[0], head[1], head[2]]);
        self.0.take(length as usize).await.expect("the frame is whole");
        let frame = Frame { kind: head[3], flags: head[4], stream: u32::from_be_bytes(head[5..].try_into().unwrap()) };
        if frame.kind == SETTINGS && frame.flags != ACK {
            self.write(SETTINGS, ACK, 0, &[]).await;
        }
        frame
    }

    async fn write(&mut self, kind: u8, flags: u8, stream: u32, payload: &[u8]) {
        let length = (payload.len() as u32).to_be_bytes();
        self.0.send([&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()).await;
    }
}
