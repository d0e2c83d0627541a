//! The cache that commands share.

use std::{
    path::PathBuf,
    sync::{Arc, OnceLock},
};

use clap::Args;
use pcmflow::{Cache, CachedSource, HttpSource, Source};
use serde_json::json;

use super::{
    failure::{Failure, Outcome, tell},
    flags,
    stats::Stats,
};

#[derive(Args, Clone)]
#[command(next_help_heading = "Cache")]
pub struct CacheFlags {
    /// The cache's folder [default: pcmflow in the platform's cache folder]
    #[arg(long, value_name = "FOLDER", env = "PCMFLOW_CACHE_DIR", global = true)]
    cache_dir: Option<PathBuf>,
    /// What it may take beside downloads, from now on [default: as last set, at first 1GiB]
    #[arg(long, value_name = "BYTES", value_parser = flags::size, global = true)]
    cache_limit: Option<u64>,
}

impl CacheFlags {
    pub fn open(&self) -> Outcome<Cache> {
        let folder = self.cache_dir.clone().or_else(Cache::default_folder);
        let cache = Cache::open(
            folder.ok_or_else(|| Failure::failed("there is no cache folder: give --cache-dir"))?,
        )?;
        self.cache_limit.map_or(Ok(()), |limit| cache.set_limit(limit))?;
        Ok(cache)
    }
}

#[derive(Args, Clone)]
#[command(next_help_heading = "Cache")]
pub struct CachingFlags {
    /// Play URLs from the cache alone
    #[arg(long)]
    offline: bool,
    /// Neither read from the cache nor add to it
    #[arg(long, conflicts_with_all = ["offline", "cache_key", "cache_limit"])]
    no_cache: bool,
    /// Play a copy with no request if it was checked this recently [default: as its server allows]
    #[arg(long, value_name = "TIME", value_parser = flags::duration, conflicts_with = "no_cache")]
    fresh_for: Option<std::time::Duration>,
    #[command(flatten)]
    pub key: KeyFlag,
    #[command(flatten)]
    cache: CacheFlags,
}

#[derive(Args, Clone)]
pub struct KeyFlag {
    /// Keep the URL under this name, as one with a changing signature needs
    #[arg(long, value_name = "KEY", help_heading = "Cache", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    cache_key: Option<String>,
}

impl KeyFlag {
    pub fn for_inputs(&self, count: usize) -> Outcome<Option<String>> {
        if self.cache_key.is_some() && count != 1 {
            return Err(Failure::wrong_call("--cache-key needs exactly one URL"));
        }
        Ok(self.cache_key.clone())
    }
}

/// A cache that is opened for the first URL, and done without if it fails.
#[derive(Clone)]
pub struct Caching(CachingFlags, Arc<OnceLock<Result<Cache, String>>>);

impl Caching {
    pub fn new(flags: CachingFlags) -> Self {
        Self(flags, Arc::default())
    }

    pub fn wrap(&self, source: HttpSource, key: Option<&str>) -> Outcome<Source> {
        let Self(flags, cache) = self;
        if flags.no_cache {
            return Ok(source.into());
        }
        let warn = |cause: &String| {
            (!flags.offline).then(|| tell(format_args!("warning: playing with no cache: {cause}")))
        };
        match cache.get_or_init(|| {
            flags.cache.open().map_err(|cause| cause.to_string()).inspect_err(|cause| _ = warn(cause))
        }) {
            Ok(cache) => {
                let source = key.into_iter().fold(cache.source(source), |source, key| source.with_key(key));
                let source = flags.fresh_for.into_iter().fold(source, CachedSource::fresh_for);
                Ok(if flags.offline { source.offline() } else { source }.into())
            }
            Err(cause) if flags.offline => Err(Failure::failed(cause)),
            Err(_) => Ok(source.into()),
        }
    }

    /// Records what was fetched, and tells of what could not be kept.
    pub fn finish(&self, stats: &mut Stats) {
        let Some(Ok(cache)) = self.1.get() else { return };
        cache.flush();
        match cache.stats() {
            Ok(counts) => {
                counts.warning.into_iter().for_each(|warning| tell(format_args!("warning: {warning}")));
                stats.set("cache", json!({ "bytes_fetched": counts.bytes_fetched, "evictions": counts.evictions, "bypasses": counts.bypasses }));
            }
            Err(cause) => tell(format_args!("warning: {cause}")),
        }
    }
}
