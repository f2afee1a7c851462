//! One request on an HTTP/1 connection: reads its head, has it served, and keeps or closes the connection.

use std::future::poll_fn;
use std::time::Duration;

use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::waiter::Waiter;
use crate::filters::{Pending, SharedState};
use crate::http::parse::{self, ConnectionFlags};
use crate::http::{Cause, Framing, Peer};
use crate::net::buffer::CAPACITY;
use crate::net::{BufferedConn, Stream};
use crate::proxy::RoutedRequest;
use crate::proxy::codec::Http1Client;

/// How long a closing connection reads what the client still sends, and how long a pause ends that.
const LINGER: Duration = Duration::from_secs(5);
const LINGER_PAUSE: Duration = Duration::from_secs(1);

struct Head {
    routed: RoutedRequest,
    flags: ConnectionFlags,
    body: Framing,
}

/// Gives the connection back if another request may follow.
pub async fn serve_request(waiter: &mut Waiter, mut conn: BufferedConn, peer: &Peer) -> Option<BufferedConn> {
    let Head { mut routed, mut flags, body } = read_head(waiter, &mut conn, peer).await?;
    flags.keep_alive &= !peer.surplus;
    // No backend is troubled with a body that is malformed from its start.
    if matches!(body, Framing::Chunked(_)) && { body }.skip(conn.input.bytes()).is_none() {
        routed.refuse(Cause::MALFORMED_BODY);
    }
    let mut client = Http1Client::new(conn, flags, routed.exchange.method().clone(), body);
    routed.serve(&mut client, &mut waiter.deadline).await;
    let has_gone = routed.exchange.record.error == Some(Cause::ClientClosed);
    drop(routed);
    if client.is_reusable() {
        return Some(client.into_conn());
    }
    let is_finished = !flags.keep_alive && client.has_read_request();
    let conn = client.into_conn();
    let nothing_unread = is_finished && conn.input.is_empty();
    // Closing a plain socket says all that a shutdown would.
    let needs_no_more = has_gone || (nothing_unread && matches!(conn.stream, Stream::Plain(_)));
    if !needs_no_more {
        Box::pin(close(conn, nothing_unread)).await;
    }
    None
}

/// `None` if no head comes, and nobody needs to be told.
async fn read_head(waiter: &mut Waiter, conn: &mut BufferedConn, peer: &Peer) -> Option<Head> {
    let shared = waiter.worker.shared;
    let mut settled = None;
    loop {
        let read = parse::request(&conn.input, |parsed| -> Result<_, Pending> {
            let routed = RoutedRequest::new(shared, &parsed.request, peer, settled.take())?;
            Ok((Head { routed, flags: parsed.flags, body: Framing::of(parsed.request.body) }, parsed.length))
        });
        match read {
            Ok(Some(Ok((head, length)))) => {
                conn.input.consume(length);
                return Some(head);
            }
            // The head stays in the buffer, and is read again when its login has been checked.
            Ok(Some(Err(pending))) => settled = Some(pending.settle().await),
            Ok(None) if read_to_blank_line(waiter, conn).await => {}
            Ok(None) if conn.ended || conn.input.bytes().trim_ascii().is_empty() => return None,
            Ok(None) => return Some(refusal(shared, peer, Cause::SlowClient)),
            Err(cause) => return Some(refusal(shared, peer, cause)),
        }
    }
}

/// Says whether it is worth parsing again.
async fn read_to_blank_line(waiter: &mut Waiter, conn: &mut BufferedConn) -> bool {
    loop {
        let count = waiter.read_more(conn).await;
        if count == 0 || conn.input.is_full() || parse::ends_head(conn.input.bytes(), count) {
            return count > 0;
        }
    }
}

/// For a head that cannot be used. Nothing after it can be trusted, so the connection ends.
fn refusal(shared: &'static SharedState, peer: &Peer, cause: Cause) -> Head {
    let routed = RoutedRequest::refused(shared, peer.ip, cause);
    Head { routed, flags: ConnectionFlags::default(), body: Framing::UntilClose }
}

/// Closing a socket with unread input resets it, which can destroy a response that the client has not read.
async fn close(mut conn: BufferedConn, nothing_unread: bool) {
    let linger = async {
        _ = conn.shutdown().await;
        while !nothing_unread && !conn.ended {
            conn.input.clear();
            if !matches!(timeout(LINGER_PAUSE, poll_fn(|cx| conn.poll_fill(cx, CAPACITY))).await, Ok(Ok(_))) {
                break;
            }
        }
    };
    _ = timeout(LINGER, linger).await;
}
