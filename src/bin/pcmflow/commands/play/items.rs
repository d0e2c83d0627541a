//! What `play` was asked to play, and which of it failed.

use std::{
    collections::{HashMap, VecDeque},
    io::{self, Read},
    path::{Path, PathBuf},
};

use pcmflow::{ByteSource, ByteStream, Encoding, Format, ItemId, MediaItem, MediaPlayer, Source};
use serde_json::{Value, json};

use crate::shared::{
    failure::{Failure, Outcome, tell},
    flags::AudioFlags,
    input::{self, Web, blocking},
};

#[derive(Default)]
pub struct Items {
    pub has_raw: bool,
    unqueued: VecDeque<MediaItem>,
    queued: HashMap<ItemId, Source>,
    inputs: Vec<PathBuf>,
    rendition: Option<usize>,
    count: usize,
    /// The failures before the player began.
    skipped: u64,
    /// With one item, its failure is the command's.
    only_failure: Option<Failure>,
}

/// By its name, or for a file by its first line.
fn is_playlist(input: &Path, source: &Source) -> bool {
    let mut head = Vec::new();
    let is_read =
        input.is_file() && source.open(0).and_then(|file| file.take(10).read_to_end(&mut head)).is_ok();
    is_read && head.windows(7).any(|start| start == b"#EXTM3U")
        || input::has_extension(source, &["m3u", "m3u8"])
}

/// Gives the URLs in it the settings for connections.
struct LocalPlaylist(Source, Web);

impl ByteSource for LocalPlaylist {
    fn name(&self) -> String {
        self.0.name()
    }

    fn open(&self, offset: u64) -> io::Result<ByteStream> {
        self.0.open(offset)
    }

    fn resolve(&self, reference: &str) -> Option<Source> {
        if input::is_http(reference) {
            self.1.source(reference.as_ref()).ok()
        } else {
            self.0.resolve(reference)
        }
    }
}

impl Items {
    pub async fn gather(
        inputs: &[PathBuf],
        web: Web,
        audio: AudioFlags,
        rendition: Option<usize>,
    ) -> Outcome<Self> {
        let mut items = Self { inputs: inputs.into(), rendition, count: inputs.len(), ..Self::default() };
        for input in inputs {
            let source = web.source(input)?;
            if !is_playlist(input, &source) {
                items.add(MediaItem::new(source), audio)?;
                continue;
            }
            let name = source.name();
            let is_local = source.path().is_some();
            let source = if is_local {
                LocalPlaylist(source, Web { headers: Default::default(), cache_key: None, ..web.clone() })
                    .into()
            } else {
                source
            };
            match blocking(|| MediaItem::read_playlist(source)).await? {
                Ok(listed) if listed.is_empty() => {
                    items.skip(Failure::failed(format_args!("{name}: the playlist is empty")))
                }
                Ok(listed) => {
                    items.count += listed.len() - 1;
                    listed.into_iter().try_for_each(|item| items.add(item, audio))?;
                }
                Err(cause) => items.skip(cause.into()),
            }
        }
        Ok(items)
    }

    fn add(&mut self, item: MediaItem, audio: AudioFlags) -> Outcome {
        let raw = input::raw_format(item.source(), audio)?;
        let item = self.rendition.into_iter().fold(item, MediaItem::rendition);
        self.has_raw |= raw.is_some();
        self.unqueued.push_back(raw.map_or(item.clone(), |(format, encoding)| {
            MediaItem::raw(item.source().clone(), format, encoding)
        }));
        Ok(())
    }

    /// All that an output must not be.
    pub fn paths(&self) -> Vec<PathBuf> {
        let files = self.unqueued.iter().filter_map(|item| Some(item.source().path()?.into()));
        self.inputs.iter().cloned().chain(files).collect()
    }

    fn report(&mut self, failure: Failure) {
        if self.count == 1 {
            self.only_failure = Some(failure)
        } else {
            tell(format_args!("skipping {failure}"))
        }
    }

    fn skip(&mut self, failure: Failure) {
        self.skipped += 1;
        self.report(failure);
    }

    /// The format of the first item that opens. Those before it are skipped.
    pub async fn open_first(&mut self) -> Outcome<(Format, Encoding)> {
        while let Some(mut item) = self.unqueued.pop_front() {
            match blocking(move || (item.prepare(), item)).await? {
                (Ok(found), item) => {
                    self.unqueued.push_front(item);
                    return Ok(found);
                }
                (Err(cause), item) => self.skip(input::explain(item.source(), cause)),
            }
        }
        Err(self.only_failure.take().unwrap_or_else(|| Failure::failed("none of the items could be played")))
    }

    pub fn queue(&mut self, player: &MediaPlayer) -> Outcome {
        for item in self.unqueued.drain(..) {
            let source = item.source().clone();
            self.queued.insert(player.add(item)?, source);
        }
        Ok(())
    }

    pub fn fail(&mut self, item: ItemId, cause: pcmflow::Error) {
        self.report(input::explain(&self.queued[&item], cause));
    }

    /// `failures` are the player's.
    pub fn stats(&self, failures: u64) -> Value {
        json!({ "count": self.count, "failures": self.skipped + failures })
    }

    pub fn outcome(self, failures: u64) -> Outcome {
        match (self.only_failure, (self.skipped + failures).min(self.count as u64)) {
            (Some(failure), _) => Err(failure),
            (None, 0) => Ok(()),
            (None, failed) => {
                Err(Failure::failed(format_args!("{failed} of the {} items could not be played", self.count)))
            }
        }
    }
}
