//! Files that a command writes audio to.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use pcmflow::{Encoding, FileWriter, Format};

use super::{
    failure::{Failure, Outcome},
    input::is_raw,
};

const OTHER_FORMATS: [&str; 11] =
    ["aac", "aif", "aiff", "flac", "m4a", "mka", "mp3", "mp4", "ogg", "opus", "webm"];

/// Refuses, before any work is done, an output that would mislead, fail or destroy an input.
pub fn check(path: &Path, inputs: &[PathBuf]) -> Outcome {
    let extension = path.extension().unwrap_or_default();
    if OTHER_FORMATS.iter().any(|other| extension.eq_ignore_ascii_case(other)) {
        return Err(Failure::wrong_call(format_args!(
            "{}: only WAV and raw PCM can be written",
            path.display()
        )));
    }
    if path == "-" { Ok(()) } else { check_writable(path, inputs) }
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

/// Opening a named pipe waits for its reader, so it is done on a thread.
pub async fn create(path: &Path, format: Format, encoding: Encoding) -> Outcome<FileWriter> {
    let (builder, path) = (FileWriter::builder(format).encoding(encoding), path.to_owned());
    let builder = if is_raw(&path) { builder.raw() } else { builder };
    let open =
        move || if path == Path::new("-") { builder.write_to(io::stdout()) } else { builder.create(path) };
    Ok(tokio::task::spawn_blocking(open).await.map_err(Failure::failed)??)
}
