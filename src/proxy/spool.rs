//! Holds a body: in memory while it is small, and beyond that in a temporary file that has no name.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use tokio::task::{JoinHandle, spawn_blocking};

/// The most that one body keeps in memory before it is written out, and the size of the pieces that are read back.
const IN_MEMORY: usize = 64 << 10;
/// For all files together.
const MOST_ON_DISK: u64 = 1 << 30;

static ON_DISK: AtomicU64 = AtomicU64::new(0);

/// Write it all, then read it once. The file is touched only on blocking threads.
#[derive(Default)]
pub struct Spool {
    file: Option<Arc<File>>,
    /// Its share of [`ON_DISK`].
    reserved: u64,
    written: u64,
    /// What follows the file's content.
    tail: Vec<u8>,
    read: u64,
    reading: Option<JoinHandle<io::Result<Vec<u8>>>>,
}

impl Spool {
    pub fn push(&mut self, data: &[u8]) {
        self.tail.extend_from_slice(data);
    }

    pub fn length(&self) -> u64 {
        self.written + self.tail.len() as u64
    }

    pub fn needs_spill(&self) -> bool {
        self.tail.len() > IN_MEMORY
    }

    /// Moves what is in memory to the file. After an error the spool still holds everything, but can take no more.
    pub async fn spill(&mut self) -> io::Result<()> {
        let count = self.tail.len() as u64;
        self.reserved += count;
        if ON_DISK.fetch_add(count, Relaxed) + count > MOST_ON_DISK {
            return Err(io::Error::other("1 GiB of other bodies is being held"));
        }
        let data = std::mem::take(&mut self.tail);
        let file = self.file.clone();
        let offset = self.written;
        let (data, written) = spawn_blocking(move || {
            let written = write(file, &data, offset);
            (data, written)
        })
        .await?;
        self.tail = data;
        self.file = Some(written?);
        self.written += count;
        self.tail.clear();
        Ok(())
    }

    /// The next piece, which is empty at the end.
    pub fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Vec<u8>>> {
        let (Some(file), true) = (&self.file, self.read < self.written) else {
            return Poll::Ready(Ok(std::mem::take(&mut self.tail)));
        };
        let offset = self.read;
        let count = (self.written - offset).min(IN_MEMORY as u64);
        let reading = self.reading.get_or_insert_with(|| {
            let file = file.clone();
            spawn_blocking(move || {
                let mut piece = vec![0; count as usize];
                file.read_exact_at(&mut piece, offset).map(|()| piece)
            })
        });
        let piece = ready!(Pin::new(reading).poll(cx));
        self.reading = None;
        self.read += count;
        Poll::Ready(piece?)
    }
}

fn write(file: Option<Arc<File>>, data: &[u8], offset: u64) -> io::Result<Arc<File>> {
    let file = match file {
        Some(file) => file,
        None => Arc::new(tempfile::tempfile()?),
    };
    file.write_all_at(data, offset)?;
    Ok(file)
}

impl Drop for Spool {
    fn drop(&mut self) {
        ON_DISK.fetch_sub(self.reserved, Relaxed);
        // Closing a large file frees its blocks, which takes too long for a worker.
        if let (Some(file), Ok(runtime)) = (self.file.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn_blocking(move || drop(file));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn past_the_limit_on_disk_a_spool_takes_no_more_and_loses_nothing() {
        let others = MOST_ON_DISK - 100_000;
        ON_DISK.fetch_add(others, Relaxed);
        let mut spool = Spool::default();
        spool.push(&[1; 100_000]);
        spool.spill().await.unwrap();
        spool.push(&[2]);
        assert!(spool.spill().await.is_err());

        let mut read = Vec::new();
        for _ in 0..4 {
            read.extend(std::future::poll_fn(|cx| spool.poll_piece(cx)).await.unwrap());
        }
        assert!(read == [&[1; 100_000][..], &[2]].concat());
        drop(spool);
        assert_eq!(ON_DISK.load(Relaxed), others);
    }
}
