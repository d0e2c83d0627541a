//! WAV and raw PCM, from and to files and pipes.

mod reader;
mod wav;
mod writer;

pub use reader::FileReader;
pub use writer::{FileWriter, FileWriterBuilder};
