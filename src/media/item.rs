use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use crate::{
    error::Result,
    file::FileReader,
    pcm::{Encoding, Format},
    ring::lock,
    source::Source,
};

/// Names an item in a [`MediaPlayer`](crate::MediaPlayer)'s queue, wherever it moves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct ItemId(pub(super) u64);

/// Something to play. Any [`Source`], path or URL converts to one.
#[derive(Clone, Debug)]
#[must_use]
pub struct MediaItem {
    source: Source,
    pub(super) title: Option<String>,
    pub(super) start: Duration,
    raw: Option<(Format, Encoding)>,
    /// For its first play.
    opened: Option<Arc<Mutex<Option<FileReader>>>>,
}

impl MediaItem {
    /// A file that is recognised by its content.
    pub fn new(source: impl Into<Source>) -> Self {
        Self { source: source.into(), title: None, start: Duration::ZERO, raw: None, opened: None }
    }

    /// Bare samples.
    pub fn raw(source: impl Into<Source>, format: Format, encoding: Encoding) -> Self {
        Self { raw: Some((format, encoding)), ..Self::new(source) }
    }

    /// The items of an M3U playlist of up to 16 MiB and 100,000 lines of items. This blocks.
    ///
    /// A line that names nothing playable becomes an item that fails in its turn.
    pub fn read_playlist(source: impl Into<Source>) -> Result<Vec<Self>> {
        let source = source.into();
        super::playlist::read(&source).map_err(|cause| source.blame(cause))
    }

    /// The title to show if the file has none.
    pub fn title(self, title: impl Into<String>) -> Self {
        Self { title: Some(title.into()), ..self }
    }

    /// Where it begins, each time that its turn comes.
    pub fn start_at(self, start: Duration) -> Self {
        Self { start, ..self }
    }

    /// Where its bytes come from.
    pub fn source(&self) -> &Source {
        &self.source
    }

    /// Opens it now, which blocks, and returns its format and encoding. It stays open for its first play,
    /// so this is how to learn about a pipe and still play all of it.
    pub fn prepare(&mut self) -> Result<(Format, Encoding)> {
        let reader = self.open()?;
        let found = (reader.format(), reader.encoding());
        self.opened = Some(Arc::new(Mutex::new(Some(reader))));
        Ok(found)
    }

    pub(super) fn open(&self) -> Result<FileReader> {
        match (self.opened.as_ref().and_then(|opened| lock(opened).take()), self.raw) {
            (Some(reader), _) => Ok(reader),
            (None, Some((format, encoding))) => FileReader::open_raw(self.source.clone(), format, encoding),
            (None, None) => FileReader::open(self.source.clone()),
        }
    }
}

impl<S: Into<Source>> From<S> for MediaItem {
    fn from(source: S) -> Self {
        Self::new(source)
    }
}
