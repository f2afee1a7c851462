//! The forwarder: has a backend serve a request, in any pairing of protocols, and tries again where that is safe.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use super::attempts::{self, Attempts, Next, Verdict};
use super::buffering::BufferedBody;
use super::codec::{BackendStream, Client, Presence, Purpose};
use super::download::{Download, Ending};
use super::pump::WaitsFor;
use super::stall::{self, Standing, Watchdog};
use super::tunnel;
use super::upload::Upload;
use crate::filters::{Exchange, Timeouts};
use crate::http::{Cause, RequestHead};
use crate::net::Deadline;
use crate::upstream::{Backend, Delivery, Failure};

/// `Ok` means that the client has the whole response. After an error it may have a part.
pub async fn forward(
    client: &mut impl Client,
    deadline: &mut Deadline,
    exchange: &mut Exchange,
    head: &RequestHead,
    buffered: Option<&mut BufferedBody>,
) -> Result<(), Cause> {
    let mut forwarder = Forwarder {
        client,
        deadline,
        exchange,
        head,
        buffered,
        attempts: Attempts::default(),
        upload: Upload::default(),
    };
    loop {
        let backend = forwarder.next_backend().await?;
        let failure = forwarder.attempt(&backend).await.err();
        let can_resend = forwarder.upload.rewind();
        match attempts::finish(&mut forwarder.attempts, forwarder.exchange, failure, can_resend) {
            Verdict::Done => return Ok(()),
            Verdict::Retry => {}
            Verdict::GiveUp(cause) => return Err(cause),
        }
    }
}

/// The same for a route with `buffering.request`.
pub async fn buffer_and_forward(
    client: &mut impl Client,
    deadline: &mut Deadline,
    exchange: &mut Exchange,
    head: &RequestHead,
) -> Result<(), Cause> {
    let mut body = BufferedBody::read(client, deadline, exchange).await?;
    let sized = body.whole_length().map(|length| head.with_length(length));
    forward(client, deadline, exchange, sized.as_ref().unwrap_or(head), Some(&mut body)).await
}

fn purpose_of(head: &RequestHead) -> Purpose {
    if head.upgrade.is_some() {
        Purpose::Upgrade
    } else if head.method.is_idempotent() && head.body.is_empty() {
        Purpose::ReplayableRequest
    } else {
        Purpose::Request
    }
}

struct Forwarder<'a, C> {
    client: &'a mut C,
    deadline: &'a mut Deadline,
    exchange: &'a mut Exchange,
    head: &'a RequestHead,
    buffered: Option<&'a mut BufferedBody>,
    attempts: Attempts,
    upload: Upload,
}

impl<C: Client> Forwarder<'_, C> {
    async fn next_backend(&mut self) -> Result<Arc<Backend>, Cause> {
        // No backend is troubled with a request that has been cancelled already.
        if poll_fn(|cx| Poll::Ready(self.client.presence(cx))).await == Presence::Gone {
            return Err(Cause::ClientClosed);
        }
        loop {
            match attempts::next(&mut self.attempts, self.exchange) {
                Next::Try(backend) => return Ok(backend),
                Next::Wait(pause) => Box::pin(pause.pass()).await,
                Next::Fail(cause) => return Err(cause),
            }
            if poll_fn(|cx| Poll::Ready(stall::has_client_left(cx, self.client, self.exchange, &self.attempts))).await {
                return Err(Cause::ClientClosed);
            }
        }
    }

    async fn attempt(&mut self, backend: &Arc<Backend>) -> Result<(), Failure> {
        let pool = self.exchange.pool().ok_or(Failure::new(Cause::NoBackend, Delivery::NotConnected))?;
        let needs_probe = !self.head.method.is_idempotent() && pool.may_stop_soon(backend, self.exchange.started);
        let purpose = purpose_of(self.head);
        let mut stream = BackendStream::connect(pool, backend, purpose, Timeouts::of(self.exchange).connect).await?;
        let mut begun = match self.attempts.changed_host() {
            Some(host) => stream.send_head(&self.head.with_host(host)),
            None => stream.send_head(self.head),
        };
        if needs_probe && begun.is_ok() {
            begun = Box::pin(stream.probe()).await;
        }
        let mut watchdog = Watchdog::default();
        let ending = match begun {
            Ok(()) => self.transfer(&mut stream, &mut watchdog).await,
            Err(cause) => Err(cause),
        };
        match ending {
            Ok(Ending::Complete) => stream.release(backend),
            Ok(Ending::Upgraded) => Box::pin(tunnel::run(self.client, &mut stream, self.deadline, self.exchange)).await,
            Err(cause) => return Err(watchdog.assign_fault(stream.fail(cause))),
        }
        Ok(())
    }

    /// The request goes up while the response comes down. A response that ends first ends the request too.
    async fn transfer(&mut self, stream: &mut BackendStream, watchdog: &mut Watchdog) -> Result<Ending, Cause> {
        let mut download = Download::default();
        self.deadline.restart();
        poll_fn(|cx| {
            match &mut self.buffered {
                Some(start) => self.upload.poll(cx, &mut start.followed_by(self.client.io()), stream, self.exchange)?,
                None => self.upload.poll(cx, self.client.io(), stream, self.exchange)?,
            }
            self.attempts.can_resend = self.upload.can_resend();
            download.pump.owns_source = self.upload.waits_for() == WaitsFor::Nobody;
            if let Poll::Ready(ending) = download.poll(cx, stream, self.client, self.exchange, &mut self.attempts) {
                return Poll::Ready(ending);
            }
            let standing = Standing {
                upload: self.upload.waits_for(),
                download: download.waits_for(),
                progress: self.upload.progress() + download.pump.progress,
            };
            watchdog.poll(cx, self.deadline, self.client, self.exchange, &standing).map(Err)
        })
        .await
    }
}
