use std::{
    fmt,
    fs::File,
    io::{self, BufReader, Read},
    path::Path,
};

use super::wav::{self, Storage};
use crate::{
    error::{Error, Result, ensure, error},
    feed::Chunk,
    pcm::{Encoding, Format, Sample, is_wav},
};

const READ_SIZE: usize = 32 << 10;
const LONGEST_TAGS: u64 = 1 << 20;
/// Enough to tell a chunk from audio, after a padding byte.
const PEEK: usize = 9;

/// Reads audio from a file or a pipe, as chunks. Reading blocks.
///
/// WAV is recognised by its content: 8 to 32-bit integers, floats, µ-law and A-law, with extensible
/// and RF64 headers. All the audio that is there is read, whatever the header's sizes say.
pub struct FileReader {
    input: Box<dyn Read + Send>,
    /// Prefixes each error.
    label: String,
    format: Format,
    storage: Storage,
    /// The bytes of audio that the header claims, until they are read or shown to be too few.
    claimed: Option<u64>,
    /// The bytes from the start of the audio to the end of the file, if it is one.
    present: Option<u64>,
    is_raw: bool,
    /// Read, and not yet handed on, and how many came before them.
    bytes: Vec<u8>,
    offset: u64,
    floats: Vec<f32>,
    is_over: bool,
    warning: Option<String>,
}

impl FileReader {
    /// Opens a file and reads its header.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let (file, label, size) = open_file(path.as_ref())?;
        Self::with_header(Box::new(file), label, size)
    }

    /// Reads a file's header from a pipe, or anything else that cannot seek.
    pub fn from_reader(input: impl Read + Send + 'static) -> Result<Self> {
        Self::with_header(Box::new(input), String::new(), None)
    }

    /// Opens a file of bare samples.
    pub fn open_raw(path: impl AsRef<Path>, format: Format, encoding: Encoding) -> Result<Self> {
        let (file, label, size) = open_file(path.as_ref())?;
        Ok(Self { label, present: size, ..Self::from_raw_reader(file, format, encoding) })
    }

    /// Reads bare samples from a pipe. If they turn out to begin with a WAV header, that is an error.
    pub fn from_raw_reader(input: impl Read + Send + 'static, format: Format, encoding: Encoding) -> Self {
        Self {
            input: Box::new(input),
            label: String::new(),
            format,
            storage: Storage::Plain(encoding),
            claimed: None,
            present: None,
            is_raw: true,
            bytes: Vec::new(),
            offset: 0,
            floats: Vec::new(),
            is_over: false,
            warning: None,
        }
    }

    fn with_header(input: Box<dyn Read + Send>, label: String, size: Option<u64>) -> Result<Self> {
        let mut input = BufReader::new(input);
        let mut riff = Vec::new();
        let header =
            input.by_ref().take(12).read_to_end(&mut riff).map_err(|cause| error!(Io, "{cause}")).and_then(
                |_| {
                    ensure!(!riff.is_empty(), InvalidAudio, "it is empty");
                    ensure!(
                        is_wav(&riff),
                        Unsupported,
                        "it is {}, and only WAV and raw PCM can be read",
                        recognise(&riff)
                    );
                    wav::read_header(&riff, &mut input)
                },
            );
        let wav::Header { format, storage, data_size, has_odd_layout, length } =
            header.map_err(|cause| labelled(&label, &cause))?;
        let present = size.map(|size| size.saturating_sub(length));
        let warning = has_odd_layout.then(|| {
            format!("{label}its speaker layout is unusual, so a change of channel count may misplace them")
        });
        Ok(Self {
            warning,
            label,
            storage,
            claimed: data_size,
            present,
            is_raw: false,
            ..Self::from_raw_reader(input, format, Encoding::S16)
        })
    }

    /// The rate and channel count.
    pub fn format(&self) -> Format {
        self.format
    }

    /// The narrowest encoding that holds the file's samples. For more than 16 bits that is `f32`.
    pub fn encoding(&self) -> Encoding {
        self.storage.encoding()
    }

    /// The likely length in frames, if anything tells it. It is for showing progress.
    pub fn frames(&self) -> Option<u64> {
        let bytes = self.claimed.filter(|&claimed| claimed > 0).into_iter().chain(self.present).min()?;
        Some(bytes / self.frame_size() as u64)
    }

    /// What was wrong with a file that could be read all the same. It is known after the last chunk.
    pub fn warning(&self) -> Option<&str> {
        self.warning.as_deref()
    }

    /// The next chunk of `i16` or `f32`, or `None` at the end. From a pipe it returns what has come so far.
    pub fn read<S: Sample>(&mut self) -> Result<Option<Chunk<S>>> {
        let length = self.gather().map_err(|cause| labelled(&self.label, &cause))?;
        self.floats.resize(length / self.storage.size(), 0.0);
        self.storage.decode(&self.bytes[..length], &mut self.floats);
        let position = self.offset / self.frame_size() as u64;
        self.bytes.drain(..length);
        self.offset += length as u64;
        Ok((length > 0).then(|| Chunk::new(&self.floats, self.format, position, None)))
    }

    fn frame_size(&self) -> usize {
        self.storage.size() * self.format.channels()
    }

    /// Reads until some whole frames are certain to be audio, and returns their size. Zero is the end.
    fn gather(&mut self) -> Result<usize> {
        if self.is_over {
            return Ok(0);
        }
        let frame_size = self.frame_size();
        if self.is_raw && self.offset == 0 {
            self.fill(12)?;
            ensure!(
                !is_wav(&self.bytes),
                InvalidAudio,
                "it begins with a WAV header, but raw audio is bare samples"
            );
        }
        let unread = self.claimed.map(|claimed| claimed.saturating_sub(self.offset));
        if let Some(unread) = unread.filter(|&unread| unread < frame_size as u64) {
            self.fill(unread as usize + PEEK)?;
            if self.ends_after(unread as usize) {
                self.is_over = true;
                return Ok(0);
            }
            self.claimed = None;
        }
        self.fill(frame_size)?;
        // With no size to go by, tags at the end of a file must not be played as audio.
        let remaining =
            self.present.map(|present| present.saturating_sub(self.offset)).filter(|_| !self.is_raw);
        if let (None, Some(remaining @ ..=LONGEST_TAGS)) = (self.claimed, remaining) {
            self.fill(remaining as usize)?;
            if let Some(start) = wav::find_trailing_tags(&self.bytes) {
                self.claimed = Some(self.offset + start as u64);
                return self.gather();
            }
        }
        let allowed = self.claimed.map_or(u64::MAX, |claimed| claimed - self.offset);
        let length = (self.bytes.len() as u64).min(allowed) as usize / frame_size * frame_size;
        if length == 0 {
            self.is_over = true;
            let (label, frames) = (&self.label, self.offset / frame_size as u64);
            self.warning = match (self.claimed, self.bytes.len()) {
                (Some(claimed), _) => Some(format!(
                    "{label}it is cut off after {frames} of the {} frames that its header claims",
                    claimed / frame_size as u64
                )),
                (None, 0) => self.warning.take(),
                (None, left) => {
                    Some(format!("{label}it is cut off {left} bytes into a frame of {frame_size}"))
                }
            };
        }
        Ok(length)
    }

    /// Whether the audio really ends `unread` bytes on, where the header says that it does.
    fn ends_after(&self, unread: usize) -> bool {
        let is_padded = (self.offset + unread as u64) % 2 == 1;
        (0..=usize::from(is_padded)).any(|padding| {
            let start = unread + padding;
            let remaining = self.present.map(|present| present.saturating_sub(self.offset + start as u64));
            self.bytes
                .get(start..)
                .is_none_or(|after| after.len() < self.frame_size().min(2) || wav::is_chunk(after, remaining))
        })
    }

    /// Reads until there are `wanted` bytes or the input ends.
    fn fill(&mut self, wanted: usize) -> Result<()> {
        while self.bytes.len() < wanted {
            let start = self.bytes.len();
            self.bytes.resize(start + READ_SIZE, 0);
            let result = self.input.read(&mut self.bytes[start..]);
            self.bytes.truncate(start + *result.as_ref().unwrap_or(&0));
            match result {
                Ok(0) => break,
                Err(cause) if cause.kind() != io::ErrorKind::Interrupted => {
                    return Err(error!(Io, "{cause}"));
                }
                _ => {}
            }
        }
        Ok(())
    }
}

fn open_file(path: &Path) -> Result<(File, String, Option<u64>)> {
    let label = format!("{}: ", path.display());
    let file = File::open(path).map_err(|cause| error!(Io, "{label}{cause}"))?;
    let size = file.metadata().ok().filter(|metadata| metadata.is_file()).map(|metadata| metadata.len());
    Ok((file, label, size))
}

fn labelled(label: &str, cause: &Error) -> Error {
    Error::new(cause.kind(), format_args!("{label}{cause}"))
}

fn recognise(start: &[u8]) -> &'static str {
    match start {
        [b'O', b'g', b'g', b'S', ..] => "Ogg",
        [b'f', b'L', b'a', b'C', ..] => "FLAC",
        [b'I', b'D', b'3', ..] | [0xFF, 0xE2..=0xFB, ..] => "MPEG audio",
        [_, _, _, _, b'f', b't', b'y', b'p', ..] => "MP4",
        [0x1A, 0x45, 0xDF, 0xA3, ..] => "Matroska or WebM",
        [b'F', b'O', b'R', b'M', ..] => "AIFF",
        _ => "of no known type",
    }
}

impl fmt::Debug for FileReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FileReader")
            .field("format", &self.format)
            .field("storage", &self.storage)
            .finish_non_exhaustive()
    }
}
