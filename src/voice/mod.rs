//! For talking with people: a clean microphone, speech detection and barge-in.

mod barge_in;
mod cleaner;
mod detector;
mod echo;
mod judge;
mod leak_guard;
mod noise_watch;

pub use barge_in::{BargeIn, Interruption};
pub use detector::{SpeechDetector, SpeechDetectorBuilder, SpeechEvent};
