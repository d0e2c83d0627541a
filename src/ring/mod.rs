//! What passes between a callback and everything else: frames, and the news that they moved.

mod chain;
mod frames;
mod signal;

pub(crate) use chain::{ChainReader, ChainWriter, chain};
pub(crate) use frames::{FrameReader, FrameWriter, frame_ring};
#[cfg(feature = "file")]
pub(crate) use signal::unparker;
pub(crate) use signal::{Alarm, Bell, Signal, Waiter, lock};
