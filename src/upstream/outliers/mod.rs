//! Outlier detection: finds the task, zone or revision that is clearly worse than its peers.
//!
//! A few attempts at each backend are sampled, so the cost does not grow with the traffic. The request that finds a
//! review due makes it, so a pool without traffic costs nothing.

mod comparison;
mod excuses;
mod review;
mod search;
