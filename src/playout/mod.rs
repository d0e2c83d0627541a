//! Deciding when received audio plays. These are state machines: time is an argument.
//!
//! Live playout keeps three jobs apart. [`arrivals`] and [`drift`] measure, [`policy`] decides, and
//! [`tape`] and [`live`] act. Their common measure is the *offset*: the playout clock minus the
//! stream position, in seconds. Only differences between offsets mean anything.

mod arrivals;
mod drift;
mod live;
mod mixdown;
mod policy;
mod store;
mod tape;

pub(crate) use live::{Playout, Report};
pub(crate) use mixdown::Mixdown;
pub(crate) use policy::PlayoutSettings;
pub use policy::Profile;
pub(crate) use store::MOST_PACKETS;
