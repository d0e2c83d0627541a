//! The `pcmflow` command, as users run it, against real programs.

mod cluster;
#[path = "../common/mod.rs"]
mod common;
mod devices;
mod files;
mod media;
#[path = "../common/process.rs"]
mod process;
mod rig;
mod rooms;
mod rtp;
mod security;
mod simulate;
#[path = "../common/web.rs"]
mod web;
