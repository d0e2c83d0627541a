//! Files, sources and the media player, against ffmpeg, sox, opus-tools and flac, and on the stepped clock.

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/nginx.rs"]
mod nginx;
#[path = "../common/process.rs"]
mod process;
#[path = "../common/web.rs"]
mod web;

mod cache;
mod clips;
mod damage;
mod decoding;
mod downloads;
mod hls;
mod hls_cached;
mod http;
mod loopback;
mod player;
mod playlists;
mod queue;
mod rig;
mod sources;
mod writing;
