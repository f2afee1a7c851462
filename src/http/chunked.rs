//! Decodes a chunked body. It is strict, since two readers that disagree
//! about that end let one request hide inside another.

/// The most bytes of a size line with its extensions, and of all trailers together.
const LONGEST_LINE: usize = 8 << 10;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Chunks {
    state: State,
    size: u64,
    line: usize,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    FirstDigit,
    Digits,
    /// Blanks after the size.
    Blanks,
    Extension,
    SizeLf,
    Data,
    DataCr,
    DataLf,
    TrailerStart,
    Trailer,
    TrailerLf,
    LastLf,
    Done,
}

impl Chunks {
    pub fn is_done(&self) -> bool {
        self.state == State::Done
    }

    /// How many of `bytes` belong to the body, whose data `take` is given. The trailer section, with
    /// the blank line that ends it, is added to `trailers` unless it is empty. `None` if the body is malformed.
    pub fn scan(&mut self, bytes: &[u8], trailers: &mut Vec<u8>, mut take: impl FnMut(&[u8])) -> Option<usize> {
        let mut at = 0;
        while at < bytes.len() && !self.is_done() {
            if self.state == State::Data {
                let count = self.size.min((bytes.len() - at) as u64);
                take(&bytes[at..][..count as usize]);
                at += count as usize;
                self.size -= count;
                self.line = 0;
                if self.size == 0 {
                    self.state = State::DataCr;
                }
                continue;
            }
            if self.line >= LONGEST_LINE {
                return None;
            }
            self.state = self.step(bytes[at])?;
            if self.state == State::Trailer || !trailers.is_empty() {
                trailers.push(bytes[at]);
            }
            at += 1;
            self.line += 1;
        }
        Some(at)
    }

    fn step(&mut self, byte: u8) -> Option<State> {
        use State::*;
        let is_text = byte == b'\t' || !byte.is_ascii_control();
        Some(match (self.state, byte) {
            (FirstDigit | Digits, _) if byte.is_ascii_hexdigit() => {
                self.size = self.size.checked_mul(16)? + u64::from(char::from(byte).to_digit(16)?);
                Digits
            }
            (Digits | Blanks, b' ' | b'\t') => Blanks,
            (Digits | Blanks, b';') => Extension,
            (Digits | Blanks | Extension, b'\r') => SizeLf,
            (Extension, _) if is_text => Extension,
            (SizeLf, b'\n') if self.size == 0 => TrailerStart,
            (SizeLf, b'\n') => Data,
            (DataCr, b'\r') => DataLf,
            (DataLf, b'\n') => FirstDigit,
            (TrailerStart, b'\r') => LastLf,
            (Trailer, b'\r') => TrailerLf,
            (TrailerStart | Trailer, _) if is_text => Trailer,
            (TrailerLf, b'\n') => TrailerStart,
            (LastLf, b'\n') => Done,
            _ => return None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_end_is_found_wherever_the_bytes_are_split() {
        let body = b"5;a=\"b\"\r\nhe\r\no\r\nA \r\n0\r\n\r\n56789\r\n0\r\nSum: 1\r\n\r\n";
        let sent = [&body[..], b"GET / HTTP/1.1"].concat();
        for split in 0..sent.len() {
            let (mut chunks, mut data, mut trailers) = (Chunks::default(), Vec::new(), Vec::new());
            let [first, second] = [&sent[..split], &sent[split..]]
                .map(|piece| chunks.scan(piece, &mut trailers, |it| data.extend_from_slice(it)).unwrap());
            assert_eq!(
                (first + second, &data[..], chunks.is_done()),
                (body.len(), &b"he\r\no0\r\n\r\n56789"[..], true),
                "{split}"
            );
            assert_eq!(trailers, b"Sum: 1\r\n\r\n", "{split}");
        }
    }

    #[test]
    fn what_readers_could_disagree_on_is_refused() {
        let long = format!("1;{}\r\n", "x".repeat(LONGEST_LINE));
        for body in [
            "\r\n",
            "1\nx",
            "1\r\nxy",
            "-1\r\n",
            "0x1\r\n",
            "1 1\r\n",
            "1;a\nb\r\n",
            "10000000000000000\r\n",
            "0\r\n\n",
            &long,
        ] {
            assert_eq!(Chunks::default().scan(body.as_bytes(), &mut Vec::new(), |_| {}), None, "{body:.20?}");
        }
    }
}
