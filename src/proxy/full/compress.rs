//! Streaming compression. Each piece is flushed, so a slow response still arrives as it is made.

use std::io::{self, Write};

use bytes::Bytes;

use crate::filters::Encoding;

/// The levels are low ones: a proxy compresses each response anew.
pub enum Encoder {
    Gzip(flate2::write::GzEncoder<Vec<u8>>),
    Brotli(Option<Box<brotli::CompressorWriter<Vec<u8>>>>),
    Zstd(zstd::stream::write::Encoder<'static, Vec<u8>>),
}

impl Encoder {
    pub fn new(encoding: Encoding) -> io::Result<Self> {
        Ok(match encoding {
            Encoding::Gzip => Self::Gzip(flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::new(4))),
            Encoding::Brotli => Self::Brotli(Some(Box::new(brotli::CompressorWriter::new(Vec::new(), 4096, 3, 18)))),
            Encoding::Zstd => Self::Zstd(zstd::stream::write::Encoder::new(Vec::new(), 1)?),
        })
    }

    pub fn encode(&mut self, piece: &[u8], last: bool) -> io::Result<Option<Bytes>> {
        let feed = |writer: &mut dyn Write| {
            writer.write_all(piece).and_then(|()| if last || piece.is_empty() { Ok(()) } else { writer.flush() })
        };
        let output = match self {
            Self::Gzip(encoder) => {
                feed(encoder).and_then(|()| if last { encoder.try_finish() } else { Ok(()) })?;
                std::mem::take(encoder.get_mut())
            }
            Self::Zstd(encoder) => {
                feed(encoder).and_then(|()| if last { encoder.do_finish() } else { Ok(()) })?;
                std::mem::take(encoder.get_mut())
            }
            Self::Brotli(slot) => {
                let encoder = slot.as_mut().ok_or(io::ErrorKind::BrokenPipe)?;
                feed(encoder)?;
                let so_far = std::mem::take(encoder.get_mut());
                [so_far, slot.take_if(|_| last).map(|encoder| encoder.into_inner()).unwrap_or_default()].concat()
            }
        };
        Ok((!output.is_empty()).then(|| output.into()))
    }
}
