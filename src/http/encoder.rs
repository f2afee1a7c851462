//! Streaming compression. The levels are low ones, because a proxy compresses each response anew.

use std::cell::RefCell;
use std::io::{self, Write};

use flate2::{Compress, Compression, FlushCompress, Status};

/// zlib-ng's level 3 gives about the size of zlib's level 4.
const GZIP_LEVEL: u32 = 3;
/// Setting up a gzip state costs about as much as compressing a small body, so a worker keeps this many.
const SPARE_GZIP_STATES: usize = 4;

thread_local! {
    static SPARE_GZIP: RefCell<Vec<Compress>> = const { RefCell::new(Vec::new()) };
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    Gzip,
    Brotli,
    Zstd,
}

impl Encoding {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Brotli => "br",
            Self::Zstd => "zstd",
        }
    }
}

/// Each method gives the compressed bytes that are ready, which may be none.
pub enum Encoder {
    Gzip(Compress),
    Brotli(Box<brotli::CompressorWriter<Vec<u8>>>),
    Zstd(Box<zstd::stream::write::Encoder<'static, Vec<u8>>>),
}

impl Encoder {
    pub fn new(encoding: Encoding) -> io::Result<Self> {
        Ok(match encoding {
            Encoding::Gzip => {
                let spare = SPARE_GZIP.with_borrow_mut(Vec::pop);
                Self::Gzip(spare.unwrap_or_else(|| Compress::new_gzip(Compression::new(GZIP_LEVEL), 15)))
            }
            Encoding::Brotli => Self::Brotli(Box::new(brotli::CompressorWriter::new(Vec::new(), 4096, 3, 18))),
            Encoding::Zstd => Self::Zstd(Box::new(zstd::stream::write::Encoder::new(Vec::new(), 1)?)),
        })
    }

    pub fn write(&mut self, data: &[u8]) -> io::Result<Vec<u8>> {
        match self {
            Self::Gzip(state) => deflate(state, data, FlushCompress::None),
            Self::Brotli(encoder) => encoder.write_all(data).map(|()| std::mem::take(encoder.get_mut())),
            Self::Zstd(encoder) => encoder.write_all(data).map(|()| std::mem::take(encoder.get_mut())),
        }
    }

    /// After these bytes the client can decode all that was written so far.
    pub fn flush(&mut self) -> io::Result<Vec<u8>> {
        match self {
            Self::Gzip(state) => deflate(state, &[], FlushCompress::Sync),
            Self::Brotli(encoder) => encoder.flush().map(|()| std::mem::take(encoder.get_mut())),
            Self::Zstd(encoder) => encoder.flush().map(|()| std::mem::take(encoder.get_mut())),
        }
    }

    pub fn finish(self) -> io::Result<Vec<u8>> {
        match self {
            Self::Gzip(mut state) => {
                let rest = deflate(&mut state, &[], FlushCompress::Finish)?;
                state.reset();
                SPARE_GZIP.with_borrow_mut(|spare| {
                    if spare.len() < SPARE_GZIP_STATES {
                        spare.push(state);
                    }
                });
                Ok(rest)
            }
            Self::Brotli(encoder) => Ok(encoder.into_inner()),
            Self::Zstd(encoder) => encoder.finish(),
        }
    }
}

fn deflate(state: &mut Compress, mut input: &[u8], flush: FlushCompress) -> io::Result<Vec<u8>> {
    let mut output = Vec::new();
    loop {
        output.reserve(8 << 10);
        let read_before = state.total_in();
        let status = state.compress_vec(input, &mut output, flush)?;
        input = &input[(state.total_in() - read_before) as usize..];
        // zlib has more to say only if it has filled the room that it was given.
        if status == Status::StreamEnd || (input.is_empty() && output.len() < output.capacity()) {
            return Ok(output);
        }
    }
}
