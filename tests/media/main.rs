//! Files, sources and the media player, against ffmpeg, sox, opus-tools and flac, and on the stepped clock.

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/process.rs"]
mod process;
#[path = "../common/web.rs"]
mod web;

mod clips;
mod damage;
mod decoding;
mod http;
mod player;
mod playlists;
mod queue;
mod rig;
mod sources;
mod writing;
