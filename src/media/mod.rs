//! Playing files: a queue with transport controls, playlists and clips.
//!
//! Each item is decoded ahead on a [`deck`]'s thread. One more thread runs the [`transport`], which passes
//! their audio through the [`tape`] to a feed, and follows what the feed says has been heard.

mod clip;
mod deck;
mod item;
mod order;
mod player;
mod playlist;
mod preloader;
mod status;
#[cfg(feature = "system-controls")]
mod system;
mod tape;
mod transport;

pub use clip::Clip;
pub use item::{ItemId, MediaItem};
pub use order::Repeat;
pub use player::MediaPlayer;
pub use status::{MediaEvent, MediaState, MediaStatus};
#[cfg(feature = "system-controls")]
pub use system::SystemControls;
