//! Bytes that were read and not yet used. An empty buffer holds no memory, so an idle connection has none.

use std::cell::RefCell;

/// A request's head of the largest size, and enough more to see that one is too large.
pub const CAPACITY: usize = (64 << 10) + 1024;
/// The first read of a message. What is behind it can be spliced.
pub const FIRST_READ: usize = 16 << 10;
const MOST_SPARE: usize = 64;

thread_local! {
    static SPARE: RefCell<Vec<Box<[u8]>>> = const { RefCell::new(Vec::new()) };
}

#[derive(Default)]
pub struct Buffer {
    block: Box<[u8]>,
    start: usize,
    end: usize,
}

impl Buffer {
    pub fn bytes(&self) -> &[u8] {
        &self.block[self.start..self.end]
    }

    pub fn is_empty(&self) -> bool {
        self.start == self.end
    }

    pub fn is_full(&self) -> bool {
        self.end - self.start == self.block.len().max(CAPACITY)
    }

    /// Makes room in a full buffer, which may then hold up to `limit` bytes. Says whether it could.
    pub fn grow(&mut self, limit: usize) -> bool {
        if self.block.len() >= limit {
            return false;
        }
        let mut block = std::mem::take(&mut self.block).into_vec();
        block.resize(limit.min(2 * block.len()), 0);
        self.block = block.into();
        true
    }

    /// Room for at most `most` bytes. Call `filled` next, even with 0.
    pub fn room(&mut self, most: usize) -> &mut [u8] {
        if self.block.is_empty() {
            self.block = SPARE.with_borrow_mut(Vec::pop).unwrap_or_else(|| vec![0; CAPACITY].into());
        }
        if self.start > 0 {
            self.block.copy_within(self.start..self.end, 0);
            self.end -= self.start;
            self.start = 0;
        }
        let limit = self.block.len().min(self.end + most);
        &mut self.block[self.end..limit]
    }

    pub fn filled(&mut self, count: usize) {
        self.end += count;
        self.consume(0);
    }

    pub fn clear(&mut self) {
        self.consume(self.end - self.start);
    }

    pub fn consume(&mut self, count: usize) {
        self.start += count;
        if self.is_empty() && !self.block.is_empty() {
            let block = std::mem::take(self).block;
            SPARE.with_borrow_mut(|spare| {
                if spare.len() < MOST_SPARE && block.len() == CAPACITY {
                    spare.push(block);
                }
            });
        }
    }
}
