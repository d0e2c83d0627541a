//! Where a command's audio comes from.

use std::{
    io,
    path::{Path, PathBuf},
    time::Duration,
};

use pcmflow::{Chunk, Encoding, ErrorKind, FileReader, Format};
use tokio::sync::mpsc;

use super::{
    failure::{Failure, Outcome, tell},
    flags::AudioFlags,
};

pub fn is_raw(path: &Path) -> bool {
    path == "-" || path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("raw"))
}

/// Blocks until the header has come.
pub fn open(path: &Path, audio: AudioFlags) -> Outcome<FileReader> {
    let is_stdin = path == "-";
    if let Some(rate) = audio.rate.filter(|_| is_raw(path)) {
        let (format, encoding) =
            (Format::new(rate, audio.channels.unwrap_or(1).into())?, audio.format.unwrap_or(Encoding::S16));
        return Ok(if is_stdin {
            FileReader::from_raw_reader(io::stdin(), format, encoding)
        } else {
            FileReader::open_raw(path, format, encoding)?
        });
    }
    let opened = if is_stdin { FileReader::from_reader(io::stdin()) } else { FileReader::open(path) };
    opened.map_err(|error| match error.kind() {
        ErrorKind::Unsupported | ErrorKind::InvalidAudio
            if is_raw(path) && !error.to_string().contains("the WAV") =>
        {
            Failure::wrong_call(format_args!(
                "{}: raw audio needs --rate, and --channels and --format unless it is mono s16",
                path.display()
            ))
        }
        _ => about(path, error),
    })
}

/// The library names a file in its errors, but has no name for a pipe.
fn about(path: &Path, error: pcmflow::Error) -> Failure {
    if path == "-" { Failure::failed(format_args!("standard input: {error}")) } else { error.into() }
}

/// A file that is read on a thread of its own, since a pipe may block.
pub struct Input {
    pub format: Format,
    pub encoding: Encoding,
    pub length: Option<Duration>,
    chunks: mpsc::Receiver<Outcome<Chunk<f32>>>,
}

impl Input {
    pub async fn open(path: &Path, audio: AudioFlags) -> Outcome<Self> {
        let (path, opened): (PathBuf, PathBuf) = (path.into(), path.into());
        let mut reader =
            tokio::task::spawn_blocking(move || open(&opened, audio)).await.map_err(Failure::failed)??;
        let (format, encoding) = (reader.format(), reader.encoding());
        let length = reader.frames().map(|frames| format.duration(frames));
        let (sender, chunks) = mpsc::channel(2);
        tokio::task::spawn_blocking(move || {
            while let Some(chunk) = reader.read().transpose() {
                let is_last = chunk.is_err();
                if sender.blocking_send(chunk.map_err(|error| about(&path, error))).is_err() || is_last {
                    return;
                }
            }
            warn(&path, &reader);
        });
        Ok(Self { format, encoding, length, chunks })
    }

    pub async fn next(&mut self) -> Outcome<Option<Chunk<f32>>> {
        self.chunks.recv().await.transpose()
    }
}

pub fn warn(path: &Path, reader: &FileReader) {
    if let Some(warning) = reader.warning() {
        tell(format_args!("warning: {}{warning}", if path == "-" { "standard input: " } else { "" }));
    }
}

/// What is left of `--duration`.
pub struct Allowance(Option<Duration>);

impl Allowance {
    pub fn new(duration: Option<Duration>) -> Self {
        Self(duration)
    }

    pub fn is_spent(&self) -> bool {
        self.0 == Some(Duration::ZERO)
    }

    /// Cuts `chunk` down to what is left.
    pub fn take(&mut self, mut chunk: Chunk<f32>) -> Chunk<f32> {
        if let Some(left) = &mut self.0 {
            let (format, frames) = (chunk.format(), chunk.format().frames(*left));
            chunk.truncate(frames.try_into().unwrap_or(usize::MAX));
            *left = format.duration(frames - chunk.frames() as u64);
        }
        chunk
    }
}
