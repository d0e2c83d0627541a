//! Audio files: recognising, decoding and writing them.

#[cfg(feature = "media")]
mod compressed;
#[cfg(feature = "media")]
mod flac;
#[cfg(feature = "media")]
pub(crate) mod hls;
#[cfg(feature = "media")]
mod ogg_opus;
mod packer;
mod pcm_reader;
mod reader;
mod sniff;
mod tags;
mod text;
mod wav;
mod writer;

#[cfg(feature = "media")]
pub use hls::Rendition;
pub use packer::Container;
pub use reader::FileReader;
#[cfg(feature = "cache")]
pub(crate) use sniff::is_web_page;
pub use tags::{Cover, Tags};
#[cfg(feature = "media")]
pub(crate) use text::is_text;
pub(crate) use text::playlist_text;
pub use writer::{FileWriter, FileWriterBuilder};
