use std::sync::{Arc, atomic::Ordering::Relaxed};

use super::{Clear, Cut, Drain, Events, Mark, Queue};
use crate::{
    error::{Error, Result, ensure, error},
    pcm::Levels,
};

const LOUDEST_VOLUME: f32 = 16.0;

/// How far a feed has got, in frames since it opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Position {
    /// Frames handed over.
    pub accepted: u64,
    /// Frames heard, with the device's latency allowed for.
    pub heard: u64,
    /// Frames discarded by a clear, or because the feed closed.
    pub cleared: u64,
}

impl Position {
    /// Frames accepted that are yet to be heard.
    pub fn queued(&self) -> u64 {
        self.accepted - self.heard - self.cleared
    }
}

/// A feed's counts of trouble since it opened.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct FeedStats {
    /// Times that a player ran dry, with no drain to say that the audio had ended, and then went on.
    pub underruns: u64,
    /// Frames that a live publisher's connection could not take, or that a failing device swallowed.
    /// The position passes over them as if they had been heard.
    pub dropped: u64,
    /// Listeners that left, or were cut off, before they had heard all of a lossless stream.
    pub lost_listeners: u64,
}

/// Something that happened to a feed. Positions count accepted frames.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum FeedEvent {
    /// A player began to render after having nothing to play.
    #[non_exhaustive]
    Started {
        /// The first frame.
        position: u64,
    },
    /// A player rendered the last frame that it had.
    #[non_exhaustive]
    Idle {
        /// The frame that it lacks.
        position: u64,
    },
    /// A player went on after a gap that no drain had announced.
    #[non_exhaustive]
    Underrun {
        /// The frame that came late.
        position: u64,
    },
    /// Queued audio was cleared.
    Cleared(Cut),
    /// A listener went before it had heard all of a lossless stream.
    #[non_exhaustive]
    ListenerLost {
        /// The first frame that it is not known to have heard.
        position: u64,
        /// Whether the relay cut it off for making no progress.
        was_stalled: bool,
    },
}

/// Steers and watches a [`Feed`](crate::Feed) from any thread. Every method is safe in any state,
/// and none waits for the device.
#[derive(Clone, Debug)]
pub struct Control {
    pub(crate) queue: Arc<Queue>,
}

impl Control {
    /// Discards all audio that is not yet heard. A player fades out over about 5 ms, and audio that
    /// is fed after this call plays whole. The future says how much was heard.
    pub fn clear(&self) -> Clear {
        Clear::new(&self.queue)
    }

    /// The same as [`Feed::mark`](crate::Feed::mark).
    pub fn mark(&self) -> Mark {
        Mark::new(&self.queue)
    }

    /// The same as [`Feed::drain`](crate::Feed::drain).
    pub fn drain(&self) -> Drain {
        Drain::new(&self.queue)
    }

    /// Holds the queued audio back, and loses none of it. What a publisher has sent plays on,
    /// except on a phone.
    pub fn pause(&self) {
        self.queue.paused.store(true, Relaxed);
        self.queue.wake_outlet();
    }

    /// Goes on from the frame at which [`pause`](Self::pause) stopped.
    pub fn resume(&self) {
        self.queue.paused.store(false, Relaxed);
        self.queue.wake_outlet();
    }

    /// Whether the feed is paused.
    pub fn is_paused(&self) -> bool {
        self.queue.paused.load(Relaxed)
    }

    /// Ramps to a gain from 0 to 16. At 1, the default, samples pass unchanged.
    pub fn set_volume(&self, volume: f32) -> Result<()> {
        self.queue.volume.store(check_volume(volume)?.to_bits(), Relaxed);
        Ok(())
    }

    /// The gain that was last set.
    pub fn volume(&self) -> f32 {
        f32::from_bits(self.queue.volume.load(Relaxed))
    }

    /// How many frames have been accepted, heard and cleared.
    pub fn position(&self) -> Position {
        self.queue.position()
    }

    /// How loud the audio leaving the queue is, volume included.
    pub fn levels(&self) -> Levels {
        self.queue.levels.get()
    }

    /// The counts of trouble so far.
    pub fn stats(&self) -> FeedStats {
        FeedStats {
            underruns: self.queue.underruns.load(Relaxed),
            dropped: self.queue.dropped.load(Relaxed),
            lost_listeners: self.queue.lost_listeners.load(Relaxed),
        }
    }

    /// Subscribes to the feed's events.
    pub fn events(&self) -> Events<FeedEvent> {
        self.queue.events.subscribe()
    }

    /// Clears and closes the feed. Waits end with [`ErrorKind::Closed`](crate::ErrorKind::Closed).
    pub fn stop(&self) {
        self.queue.stop(error!(Closed, "the feed was stopped"));
    }

    /// Why the feed closed, if it has closed other than by [`finish`](crate::Feed::finish).
    pub fn error(&self) -> Option<Error> {
        self.queue.ending()?.err()
    }
}

pub(crate) fn check_volume(volume: f32) -> Result<f32> {
    ensure!(
        (0.0..=LOUDEST_VOLUME).contains(&volume),
        InvalidSetting,
        "a volume of {volume} is outside 0 to 16"
    );
    Ok(volume)
}
