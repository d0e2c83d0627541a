//! Handing audio over, and learning what has been heard.

use std::{mem::MaybeUninit, sync::Mutex};

use pcmflow::{Audio, Control, Feed, Format, Mark, Outcome, Planar, Sample};

use crate::{
    arguments::{buffer, exclusive, usable},
    status::{Failure, PcmflowStatus, Result, create, free, give, guard, required},
    waiting::{PCMFLOW_FOREVER, within},
};

/// Somewhere audio goes: a player or a room. One thread at a time hands it audio, and any may steer it.
pub struct PcmflowFeed {
    /// Finishing takes it.
    feed: Mutex<Option<Box<dyn Feed>>>,
    control: Control,
    format: Format,
}

/// A place in a feed's audio.
pub struct PcmflowMark(Mark);

/// How far a feed has got, in frames since it opened.
#[repr(C)]
pub struct PcmflowPosition {
    pub accepted: u64,
    /// With the device's latency allowed for.
    pub heard: u64,
    /// Discarded by a clear, or because the feed closed.
    pub cleared: u64,
}

/// A feed's counts of trouble since it opened.
#[repr(C)]
pub struct PcmflowFeedStats {
    /// Times that a player ran dry with no drain, and then went on.
    pub underruns: u64,
    /// Frames that a live connection could not take, or that a failing device swallowed.
    pub dropped: u64,
    /// Listeners that went before they had heard all of a lossless stream.
    pub lost_listeners: u64,
}

/// What a clear cut off, in frames.
#[repr(C)]
pub struct PcmflowCut {
    /// Heard since the mark, or with no mark since the feed opened.
    pub heard: u64,
    /// Discarded by this clear.
    pub cleared: u64,
}

#[derive(Clone, Copy)]
enum Verb {
    Push,
    Feed { timeout_ms: u32 },
}

fn finished() -> Failure {
    Failure(PcmflowStatus::PcmflowClosed, "the feed was finished".into())
}

impl PcmflowFeed {
    pub(crate) fn new(feed: impl Feed + 'static) -> Self {
        Self { control: feed.control(), format: feed.format(), feed: Mutex::new(Some(Box::new(feed))) }
    }

    fn hand_over(&self, verb: Verb, audio: impl Audio) -> Result {
        let mut feed = exclusive(&self.feed, "feeding")?;
        let feed = feed.as_mut().ok_or_else(finished)?;
        Ok(match verb {
            Verb::Push => feed.push(audio),
            Verb::Feed { timeout_ms } => within(timeout_ms, feed.feed(audio))?,
        }?)
    }
}

fn control(feed: Option<&PcmflowFeed>) -> Result<&Control> {
    Ok(&required(feed, "the feed")?.control)
}

unsafe fn interleaved<S: Sample>(
    feed: Option<&PcmflowFeed>,
    verb: Verb,
    samples: *const S,
    frames: usize,
) -> PcmflowStatus {
    guard(|| {
        let feed = required(feed, "the feed")?;
        // SAFETY: the caller's buffer has that many frames.
        feed.hand_over(verb, usable(unsafe { buffer(samples, frames, feed.format.channels()) })?)
    })
}

unsafe fn planar(
    feed: Option<&PcmflowFeed>,
    verb: Verb,
    planes: *const *const f32,
    frames: usize,
) -> PcmflowStatus {
    guard(|| {
        let feed = required(feed, "the feed")?;
        // SAFETY: the caller has a plane for each channel, and each has that many samples.
        let planes: Option<Vec<_>> = unsafe {
            usable(buffer(planes, 1, feed.format.channels()))?
                .iter()
                .map(|&plane| buffer(plane, frames, 1))
                .collect()
        };
        feed.hand_over(verb, Planar(&usable(planes)?))
    })
}

/// Copies audio in, and never waits. Past ten minutes queued it fails with PCMFLOW_LIMIT, and takes none.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pcmflow_push_i16(
    feed: Option<&PcmflowFeed>,
    samples: *const i16,
    frames: usize,
) -> PcmflowStatus {
    // SAFETY: passed on as given.
    unsafe { interleaved(feed, Verb::Push, samples, frames) }
}

/// The same in floats, from -1 to 1.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pcmflow_push_f32(
    feed: Option<&PcmflowFeed>,
    samples: *const f32,
    frames: usize,
) -> PcmflowStatus {
    // SAFETY: passed on as given.
    unsafe { interleaved(feed, Verb::Push, samples, frames) }
}

/// The same with one buffer for each channel.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pcmflow_push_planar_f32(
    feed: Option<&PcmflowFeed>,
    planes: *const *const f32,
    frames: usize,
) -> PcmflowStatus {
    // SAFETY: passed on as given.
    unsafe { planar(feed, Verb::Push, planes, frames) }
}

/// Copies audio in, and waits while 200 ms are queued. After PCMFLOW_TIMED_OUT the first frames may be queued,
/// and pcmflow_position() says how many. A clear meanwhile discards the rest, and gives PCMFLOW_CLEARED.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pcmflow_feed_i16(
    feed: Option<&PcmflowFeed>,
    samples: *const i16,
    frames: usize,
    timeout_ms: u32,
) -> PcmflowStatus {
    // SAFETY: passed on as given.
    unsafe { interleaved(feed, Verb::Feed { timeout_ms }, samples, frames) }
}

/// The same in floats, from -1 to 1.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pcmflow_feed_f32(
    feed: Option<&PcmflowFeed>,
    samples: *const f32,
    frames: usize,
    timeout_ms: u32,
) -> PcmflowStatus {
    // SAFETY: passed on as given.
    unsafe { interleaved(feed, Verb::Feed { timeout_ms }, samples, frames) }
}

/// The same with one buffer for each channel.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pcmflow_feed_planar_f32(
    feed: Option<&PcmflowFeed>,
    planes: *const *const f32,
    frames: usize,
    timeout_ms: u32,
) -> PcmflowStatus {
    // SAFETY: passed on as given.
    unsafe { planar(feed, Verb::Feed { timeout_ms }, planes, frames) }
}

/// Says that the audio so far is complete, and waits until its last frame is heard. More may follow.
#[unsafe(no_mangle)]
pub extern "C" fn pcmflow_drain(feed: Option<&PcmflowFeed>, timeout_ms: u32) -> PcmflowStatus {
    guard(|| Ok(within(timeout_ms, control(feed)?.drain())??))
}

/// Drains, then closes in good order, so that a room is told. After PCMFLOW_TIMED_OUT it may be called again.
#[unsafe(no_mangle)]
pub extern "C" fn pcmflow_finish(feed: Option<&PcmflowFeed>, timeout_ms: u32) -> PcmflowStatus {
    guard(|| {
        let mut held = exclusive(&required(feed, "the feed")?.feed, "feeding")?;
        within(timeout_ms, held.as_ref().ok_or_else(finished)?.drain())??;
        Ok(within(PCMFLOW_FOREVER, held.take().ok_or_else(finished)?.finish())??)
    })
}

/// Marks the end of the audio accepted so far.
#[unsafe(no_mangle)]
pub extern "C" fn pcmflow_mark(
    feed: Option<&PcmflowFeed>,
    mark: Option<&mut MaybeUninit<Option<Box<PcmflowMark>>>>,
) -> PcmflowStatus {
    create(mark, || Ok(PcmflowMark(control(feed)?.mark())))
}

/// Waits for the audio before a mark: PCMFLOW_OK if it was heard, and PCMFLOW_CLEARED if a clear cut it off.
#[unsafe(no_mangle)]
pub extern "C" fn pcmflow_mark_wait(mark: Option<&PcmflowMark>, timeout_ms: u32) -> PcmflowStatus {
    guard(|| match within(timeout_ms, required(mark, "the mark")?.0.clone())?? {
        Outcome::Heard => Ok(()),
        Outcome::Cleared => {
            Err(Failure(PcmflowStatus::PcmflowCleared, "a clear came before the mark".into()))
        }
    })
}

/// Forgets a mark, which changes nothing in its feed.
#[unsafe(no_mangle)]
pub extern "C" fn pcmflow_mark_free(mark: Option<Box<PcmflowMark>>) {
    free(mark);
}

/// Discards all that is not yet heard, with a short fade. `since` is NULL or a mark of this feed. With a `cut`
/// it waits for the count, which for a room is a round trip.
#[unsafe(no_mangle)]
pub extern "C" fn pcmflow_clear(
    feed: Option<&PcmflowFeed>,
    since: Option<&PcmflowMark>,
    cut: Option<&mut MaybeUninit<PcmflowCut>>,
) -> PcmflowStatus {
    guard(|| {
        let clear = control(feed)?.clear();
        if let Some(out) = cut {
            let cut = within(PCMFLOW_FOREVER, clear)?;
            let heard = since.map_or(cut.heard, |mark| cut.heard_since(&mark.0));
            out.write(PcmflowCut { heard, cleared: cut.cleared });
        }
        Ok(())
    })
}

/// Holds the queued audio back, and loses none of it.
#[unsafe(no_mangle)]
pub extern "C" fn pcmflow_pause(feed: Option<&PcmflowFeed>) -> PcmflowStatus {
    guard(|| control(feed).map(Control::pause))
}

/// Goes on from the frame at which it paused.
#[unsafe(no_mangle)]
pub extern "C" fn pcmflow_resume(feed: Option<&PcmflowFeed>) -> PcmflowStatus {
    guard(|| control(feed).map(Control::resume))
}

/// Ramps to a gain from 0 to 16.
#[unsafe(no_mangle)]
pub extern "C" fn pcmflow_set_volume(feed: Option<&PcmflowFeed>, volume: f32) -> PcmflowStatus {
    guard(|| Ok(control(feed)?.set_volume(volume)?))
}

/// How many frames have been accepted, heard and cleared.
#[unsafe(no_mangle)]
pub extern "C" fn pcmflow_position(
    feed: Option<&PcmflowFeed>,
    position: Option<&mut MaybeUninit<PcmflowPosition>>,
) -> PcmflowStatus {
    give(position, || {
        let pcmflow::Position { accepted, heard, cleared, .. } = control(feed)?.position();
        Ok(PcmflowPosition { accepted, heard, cleared })
    })
}

/// The counts of trouble so far.
#[unsafe(no_mangle)]
pub extern "C" fn pcmflow_feed_stats(
    feed: Option<&PcmflowFeed>,
    stats: Option<&mut MaybeUninit<PcmflowFeedStats>>,
) -> PcmflowStatus {
    give(stats, || {
        let pcmflow::FeedStats { underruns, dropped, lost_listeners, .. } = control(feed)?.stats();
        Ok(PcmflowFeedStats { underruns, dropped, lost_listeners })
    })
}

/// Clears and closes the feed, which ends other threads' waits with PCMFLOW_CLOSED.
#[unsafe(no_mangle)]
pub extern "C" fn pcmflow_stop(feed: Option<&PcmflowFeed>) -> PcmflowStatus {
    guard(|| control(feed).map(Control::stop))
}

/// Stops the feed, so drain or finish it first if its audio should be heard.
#[unsafe(no_mangle)]
pub extern "C" fn pcmflow_feed_free(feed: Option<Box<PcmflowFeed>>) {
    free(feed);
}
