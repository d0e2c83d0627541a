//! What a source that reads through a cache can tell beyond its bytes.

use std::ops::Range;

use super::{ByteSource, Place, Source};

pub(crate) trait Stored: ByteSource {
    /// What a line in an HLS playlist refers to. It is kept and evicted with that playlist.
    fn part(&self, reference: &str) -> Option<Source>;

    /// Whether these bytes, or all, are on the disk.
    fn holds(&self, range: Option<Range<u64>>) -> bool;

    /// Whether what is read of it is fetched and kept.
    fn keeps(&self) -> bool;

    /// The same bytes, with no cache.
    fn origin(&self) -> Source;
}

impl Source {
    #[cfg(feature = "cache")]
    pub(crate) fn stored(source: impl Stored) -> Self {
        let source = std::sync::Arc::new(source);
        Self(source.clone(), Place::Cache(source))
    }

    pub(crate) fn as_stored(&self) -> Option<&dyn Stored> {
        if let Place::Cache(stored) = &self.1 { Some(&**stored) } else { None }
    }

    pub(crate) fn part(&self, reference: &str) -> Option<Source> {
        self.as_stored().map_or_else(|| self.resolve(reference), |stored| stored.part(reference))
    }

    pub(crate) fn holds(&self, range: Option<Range<u64>>) -> bool {
        self.as_stored().is_some_and(|stored| stored.holds(range))
    }

    pub(crate) fn uncached(&self) -> Source {
        self.as_stored().map_or_else(|| self.clone(), Stored::origin)
    }
}
