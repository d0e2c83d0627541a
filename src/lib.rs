#![doc = include_str!("../docs/crate.md")]

#[cfg(feature = "agent")]
mod agent;
#[cfg(feature = "net")]
mod codec;
mod device;
mod engine;
mod error;
mod feed;
#[cfg(feature = "file")]
mod file;
#[cfg(feature = "net")]
mod net;
mod pcm;
#[cfg(feature = "net")]
mod playout;
#[cfg(feature = "net")]
mod protocol;
#[cfg(feature = "relay")]
mod relay;
mod ring;
#[cfg(feature = "voice")]
mod voice;

#[cfg(feature = "agent")]
pub use agent::{Realtime, RealtimeBuilder, RealtimeStats};
pub use device::{DeviceEvent, DeviceSample, DeviceStatus, Direction};
#[cfg(feature = "device")]
pub use device::{DeviceInfo, devices};
#[cfg(feature = "device")]
pub use engine::EngineBuilder;
pub use engine::{
    Engine, Host, HostInput, HostOutput, Player, PlayerBuilder, Recorder, RecorderBuilder, RecorderControl,
    RecorderStats, VirtualClock, VirtualDevice,
};
pub use error::{Error, ErrorKind, Result};
pub use feed::{
    Chunk, Clear, Control, Cut, Drain, Events, Feed, FeedEvent, FeedSink, FeedStats, Mark, Outcome, Position,
    Wait,
};
#[cfg(feature = "file")]
pub use file::{FileReader, FileWriter, FileWriterBuilder};
pub use pcm::{Audio, Converter, Encoding, Format, Levels, Planar, Raw, Sample};
#[cfg(feature = "relay")]
pub use relay::{PhoneCall, PhoneCalls, Relay, RelayBuilder, RelayLimits, RelayStats, Role, Token};
#[cfg(feature = "voice")]
pub use voice::{BargeIn, Interruption, SpeechDetector, SpeechDetectorBuilder, SpeechEvent};
#[cfg(feature = "net")]
pub use {
    codec::Codec,
    net::{
        ListenBuilder, ListenControl, ListenStats, Listener, PlayBuilder, Playback, PublishBuilder,
        Publisher, Room, RoomBuilder, RoomEvent, RoomStats, RtpReceiver, RtpSender, Simulation,
        SimulationReport, SimulationStep, StreamInfo,
    },
    playout::Profile,
    protocol::{Delivery, rtp::RtpFormat},
};
