//! Files that a command writes audio to.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use clap::Args;
use pcmflow::{Container, Encoding, FileWriter, FileWriterBuilder, Format};

use super::{
    failure::{Failure, Outcome},
    flags::{self, AudioFlags},
};

#[derive(Args, Clone, Copy)]
#[command(next_help_heading = "Output (*.wav, *.flac, *.opus, *.raw or -)")]
pub struct OutputFlags {
    /// Replace the file if it exists
    #[arg(long)]
    pub force: bool,
    /// An Opus file's bits a second [default: 32k a channel up to 24 kHz, 48k above]
    #[arg(long, value_name = "BITS", value_parser = flags::bitrate)]
    pub bitrate: Option<u32>,
}

/// A file that has been checked and is yet to be created.
#[derive(Clone)]
pub struct Output {
    path: PathBuf,
    container: Container,
    flags: OutputFlags,
    encoding: Option<Encoding>,
}

impl Output {
    /// Refuses, before any work is done, an output that would mislead, fail or destroy something.
    pub fn check(path: &Path, flags: OutputFlags, audio: AudioFlags, inputs: &[PathBuf]) -> Outcome<Self> {
        let container = if path == "-" { Container::Raw } else { Container::of_path(path)? };
        let output = Self { path: path.into(), container, flags, encoding: audio.format };
        if flags.bitrate.is_some() && container != Container::OggOpus {
            return Err(Failure::wrong_call("--bitrate is for an Opus file alone"));
        }
        if path != "-" {
            check_writable(path, inputs)?;
            if !flags.force && fs::metadata(path).is_ok_and(|found| found.is_file() && found.len() > 0) {
                return Err(Failure::of_file(path, "it exists already, and only --force replaces it"));
            }
        }
        Ok(output)
    }

    /// Its settings, for audio whose own encoding is `own`.
    pub fn builder(&self, format: Format, own: Encoding) -> FileWriterBuilder {
        let own = if self.container == Container::Flac && own != Encoding::F32 { Encoding::S16 } else { own };
        let builder =
            FileWriter::builder(format).container(self.container).encoding(self.encoding.unwrap_or(own));
        let builder = self.flags.bitrate.into_iter().fold(builder, FileWriterBuilder::bitrate);
        if self.flags.force { builder.overwrite() } else { builder }
    }

    pub async fn create(&self, format: Format, own: Encoding) -> Outcome<FileWriter> {
        self.create_with(self.builder(format, own)).await
    }

    /// Opening a named pipe waits for its reader, so it is done on a thread.
    pub async fn create_with(&self, builder: FileWriterBuilder) -> Outcome<FileWriter> {
        let path = self.path.clone();
        let open = move || {
            if path == Path::new("-") { builder.write_to(io::stdout()) } else { builder.create(path) }
        };
        Ok(tokio::task::spawn_blocking(open).await.map_err(Failure::failed)??)
    }
}

pub fn check_writable(path: &Path, inputs: &[PathBuf]) -> Outcome {
    if inputs.iter().any(|input| is_same_file(input, path)) {
        return Err(Failure::wrong_call(format_args!(
            "{} is also an input, and would be destroyed",
            path.display()
        )));
    }
    let probe = match fs::metadata(path) {
        // Opening a pipe would wait for its reader, and closing it would end the stream.
        Ok(metadata) if !metadata.is_file() && !metadata.is_dir() => Ok(()),
        Ok(_) => fs::File::options().write(true).open(path).map(drop),
        Err(_) if path.is_symlink() => Ok(()),
        Err(_) => fs::File::create_new(path).and_then(|_| fs::remove_file(path)),
    };
    probe.map_err(|cause| Failure::of_file(path, cause))
}

#[cfg(unix)]
fn is_same_file(input: &Path, output: &Path) -> bool {
    use std::os::unix::fs::MetadataExt;
    let identity = |path: &Path| {
        fs::metadata(path).ok().filter(fs::Metadata::is_file).map(|file| (file.dev(), file.ino()))
    };
    identity(output).is_some_and(|output| {
        identity(if input == "-" { Path::new("/dev/stdin") } else { input }) == Some(output)
    })
}

#[cfg(not(unix))]
fn is_same_file(input: &Path, output: &Path) -> bool {
    fs::canonicalize(output).is_ok_and(|output| fs::canonicalize(input).is_ok_and(|input| input == output))
}
