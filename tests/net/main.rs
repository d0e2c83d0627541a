//! Rooms, RTP and live playout, with the relay in this process.

mod access;
#[path = "../common/mod.rs"]
mod common;
mod contract;
mod limits;
mod live;
mod lossless;
mod opus;
mod plain;
mod playout;
mod reconnection;
mod rig;
