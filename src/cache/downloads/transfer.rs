//! Reading all of a file or an HLS stream through the cache.

use std::{
    io::Read,
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

use super::queue::Job;
use crate::{
    cache::{CachedSource, source::Policy},
    error::{Error, Result, ensure, error},
    file::{
        hls::{self, Fetcher, Playlist, Segment, Stream},
        playlist_text,
    },
    ring::lock,
    source::{Cursor, Source, changed},
};

const MOST_TRIES: usize = 3;
const REPORT_EVERY: Duration = Duration::from_millis(100);

struct Transfer<'a> {
    job: &'a Job,
    source: CachedSource,
    is_closed: &'a dyn Fn() -> bool,
    reported_at: Option<Instant>,
    /// The cache's count of what it could not keep, when this began.
    bypassed: u64,
}

/// Returns false if it was told to stop.
pub(super) fn run(job: &Job, mut source: CachedSource, is_closed: &dyn Fn() -> bool) -> Result<bool> {
    source.policy = Policy::Download;
    let bypassed = source.store.bypassed.load(Relaxed);
    let mut transfer = Transfer { job, source, is_closed, reported_at: None, bypassed };
    let has_changed = |cause: &Error| cause.to_string().ends_with(&changed().to_string());
    for _ in 1..MOST_TRIES {
        match transfer.attempt() {
            Err(cause) if has_changed(&cause) => {}
            outcome => return outcome,
        }
    }
    transfer.attempt()
}

impl Transfer<'_> {
    /// Returns whether to go on.
    fn report(&mut self, progress: Option<f64>) -> Result<bool> {
        if self.reported_at.is_some_and(|then| then.elapsed() < REPORT_EVERY) {
            return Ok(true);
        }
        self.reported_at = Some(Instant::now());
        self.source.refusal().map_or(Ok(()), Err)?;
        Ok(!(self.is_closed)() && self.source.store.change(|index| index.report(self.job, progress))?)
    }

    /// Reading goes on when the disk fails, so a download has to look.
    fn verify(&self, is_held: impl FnOnce() -> bool) -> Result<bool> {
        let store = &self.source.store;
        store.flush();
        let warning =
            || lock(&store.warning).clone().filter(|_| store.bypassed.load(Relaxed) > self.bypassed);
        if is_held() {
            Ok(true)
        } else {
            Err(warning().map_or_else(changed, |warning| error!(Io, "{warning}")))
        }
    }

    fn attempt(&mut self) -> Result<bool> {
        let source = Source::from(self.source.clone());
        let mut input = Cursor::open(source.clone())?;
        if hls::is_m3u(&input.bytes_at(0, 16)?)
            && hls::is_hls(&playlist_text(&input.bytes_at(0, hls::LARGEST_PLAYLIST)?))
        {
            return self.stream(Stream::open(source, &mut input)?);
        }
        self.job.rendition.map_or(Ok(()), |index| hls::check(&[], index))?;
        let (mut buffer, mut position) = (vec![0; 64 << 10], 0);
        input.begin_at(0);
        loop {
            match input.read(&mut buffer).map_err(Error::of_io)? {
                0 => return self.verify(|| source.holds(None)),
                count => position += count as u64,
            }
            if !self.report(input.length().map(|length| position as f64 / length as f64))? {
                return Ok(false);
            }
        }
    }

    fn stream(&mut self, mut stream: Stream) -> Result<bool> {
        self.job.rendition.map_or(Ok(()), |index| hls::check(&stream.renditions, index))?;
        let index = self.job.rendition.unwrap_or(stream.ladder()[0]);
        let own = match stream.uri(index) {
            Some(uri) => self.source.child(uri, true),
            None => Some(self.source.clone()),
        };
        let listing = stream.listing(index)?;
        let (is_live, first, target) =
            (listing.playlist.is_live, listing.playlist.first(), listing.playlist.target);
        let length = self.job.duration.filter(|_| is_live).unwrap_or(listing.playlist.length());
        let (mut fetcher, mut kept, mut next) =
            (Fetcher::new(listing.source.clone()), Vec::<Segment>::new(), first);
        let (mut so_far, mut fetched_at) = (Duration::ZERO, Instant::now());
        while if is_live { so_far < length || kept.is_empty() } else { next < listing.playlist.end() } {
            if !self.report(Some((so_far.as_secs_f64() / length.as_secs_f64()).min(1.0)))? {
                return Ok(false);
            }
            if let Some(segment) = listing.playlist.get(next) {
                match if segment.is_gap { Ok(Vec::new()) } else { fetcher.fetch(segment) } {
                    // The oldest segment of a live stream may be gone by now.
                    Err(_) if is_live && next == first => {}
                    Err(cause) => return Err(cause),
                    Ok(_) => {
                        so_far += segment.length;
                        kept.push(segment.clone());
                    }
                }
                (next, fetched_at) = (next + 1, Instant::now());
            } else if !listing.playlist.is_live {
                break;
            } else if let Some(wait) = listing.reload_at.checked_duration_since(Instant::now()) {
                std::thread::sleep(wait.min(REPORT_EVERY));
            } else {
                ensure!(
                    next >= listing.playlist.first(),
                    Network,
                    "the live stream moves faster than it can be fetched"
                );
                let reloaded = listing.reload();
                if listing.playlist.end() <= next {
                    listing.check_stall(fetched_at.elapsed(), reloaded)?;
                }
            }
        }
        drop(fetcher);
        if let Some(mut own) = own.filter(|_| is_live) {
            // It is the one that knows where the playlist was redirected to.
            own.origin = listing.source.uncached();
            own.keep_redacted(&Playlist { target, is_live: false, segments: kept.clone() }.to_text())?;
        }
        self.source.store.change(|index| index.set_snapshot(self.job, is_live))?;
        let (root, playlist) = (Source::from(self.source.clone()), &listing.source);
        self.verify(|| {
            root.holds(None)
                && playlist.holds(None)
                && kept.iter().all(|segment| Fetcher::holds(playlist, segment))
        })
    }
}
