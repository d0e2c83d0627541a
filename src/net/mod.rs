//! Sending and receiving streams: in a room over WebSocket, or as RTP.
//!
//! One task drives each connection. It speaks the native dialect to a [`Transport`](transport::Transport),
//! and the RTP transports stand in for the relay, so both kinds share publishers and listeners.

pub(crate) mod driver;
pub(crate) mod endpoint;
pub(crate) mod link;
mod publisher;
mod receive;
mod room;
mod rtp;
pub(crate) mod runtime;
mod sending;
mod simulation;
#[cfg(feature = "tls")]
pub(crate) mod tls;
pub(crate) mod transport;
pub(crate) mod websocket;

#[cfg(feature = "relay")]
pub(crate) use endpoint::without_secrets;
pub use publisher::{PublishBuilder, Publisher};
pub use receive::{ListenBuilder, ListenControl, ListenStats, Listener, PlayBuilder, Playback, StreamInfo};
pub use room::{Room, RoomBuilder, RoomEvent, RoomStats};
pub use rtp::{RtpReceiver, RtpSender};
pub use simulation::{Simulation, SimulationReport, SimulationStep};
