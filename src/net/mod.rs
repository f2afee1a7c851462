//! Sockets, TLS, buffers, timers and files. Nothing here knows HTTP.

pub mod buffer;
mod coalesce;
mod conn;
mod deadline;
pub mod files;
mod pingora_io;
mod splice;
mod stream;
pub mod sys;
pub mod tls;
pub mod verifier;

pub use coalesce::WriteCoalescer;
pub use conn::BufferedConn;
pub use deadline::Deadline;
pub use pingora_io::PingoraIo;
pub use splice::Splice;
pub use stream::Stream;
