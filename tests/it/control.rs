//! The control thread: nothing freezes it, and what it swaps changes together.
