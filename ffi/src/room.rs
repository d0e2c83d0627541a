//! Rooms on a relay.

use std::{ffi::c_char, mem::MaybeUninit};

use pcmflow::{Playback, Profile, Room};

use crate::{
    arguments::{PcmflowFormat, check_flags, text},
    engine::PcmflowEngine,
    feed::PcmflowFeed,
    reader::{PcmflowLosses, PcmflowReader},
    status::{PcmflowStatus, Result, create, free, give, guard, required},
    waiting::{PCMFLOW_FOREVER, within},
};

/// For publishing: 16-bit PCM in place of Opus.
pub const PCMFLOW_PCM: u32 = 8;
/// For publishing: every frame arrives and the slowest listener sets the pace, in place of live delivery.
pub const PCMFLOW_LOSSLESS: u32 = 16;
/// For playing and listening: end when there has been a sender and none is left.
pub const PCMFLOW_ONCE: u32 = 32;
/// For playing: never stretch live audio audibly, at the cost of more delay.
pub const PCMFLOW_MUSIC: u32 = 64;

/// A connection to a room. If it breaks, live streams resume when it is back, and lossless ones fail.
pub struct PcmflowRoom(Room);

/// A room that is playing through an engine.
pub struct PcmflowPlayback(Playback);

/// The connection's own time-out bounds these waits.
fn answer<T>(request: impl IntoFuture<Output = pcmflow::Result<T>>) -> Result<T> {
    Ok(within(PCMFLOW_FOREVER, request)??)
}

/// Joins `ws://HOST:PORT/rooms/NAME` or `wss://`, and waits up to 10 s for the relay. `token` may be NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pcmflow_room_join(
    url: *const c_char,
    token: *const c_char,
    room: Option<&mut MaybeUninit<Option<Box<PcmflowRoom>>>>,
) -> PcmflowStatus {
    create(room, || {
        // SAFETY: each is null or a string.
        let (url, token) = unsafe { (text(url, "the URL")?, text(token, "the token")?) };
        let mut builder = Room::builder(required(url, "the URL")?);
        if let Some(token) = token {
            builder = builder.token(token);
        }
        answer(builder.join()).map(PcmflowRoom)
    })
}

/// Starts a stream to everyone else. `flags` is 0, or any of PCMFLOW_PCM and PCMFLOW_LOSSLESS.
#[unsafe(no_mangle)]
pub extern "C" fn pcmflow_room_publish(
    room: Option<&PcmflowRoom>,
    format: PcmflowFormat,
    flags: u32,
    publisher: Option<&mut MaybeUninit<Option<Box<PcmflowFeed>>>>,
) -> PcmflowStatus {
    create(publisher, || {
        check_flags(flags, PCMFLOW_PCM | PCMFLOW_LOSSLESS)?;
        let builder = required(room, "the room")?.0.publish(format.checked()?);
        let builder = if flags & PCMFLOW_PCM == 0 { builder.opus() } else { builder.pcm() };
        answer(if flags & PCMFLOW_LOSSLESS == 0 { builder } else { builder.lossless() }).map(PcmflowFeed::new)
    })
}

/// Starts reading the mix of everyone else, in chunks of up to 100 ms. `flags` is 0 or PCMFLOW_ONCE. A
/// connection listens or plays, once at a time.
#[unsafe(no_mangle)]
pub extern "C" fn pcmflow_room_listen(
    room: Option<&PcmflowRoom>,
    format: PcmflowFormat,
    flags: u32,
    listener: Option<&mut MaybeUninit<Option<Box<PcmflowReader>>>>,
) -> PcmflowStatus {
    create(listener, || {
        check_flags(flags, PCMFLOW_ONCE)?;
        let format = format.checked()?;
        let builder = required(room, "the room")?.0.listen().format(format);
        let builder = if flags & PCMFLOW_ONCE == 0 { builder } else { builder.once() };
        Ok(PcmflowReader::of_listener(answer(builder.start())?, format))
    })
}

/// Starts playing everyone else through an engine. `flags` is 0, or any of PCMFLOW_ONCE and PCMFLOW_MUSIC.
#[unsafe(no_mangle)]
pub extern "C" fn pcmflow_room_play(
    room: Option<&PcmflowRoom>,
    engine: Option<&PcmflowEngine>,
    flags: u32,
    playback: Option<&mut MaybeUninit<Option<Box<PcmflowPlayback>>>>,
) -> PcmflowStatus {
    create(playback, || {
        check_flags(flags, PCMFLOW_ONCE | PCMFLOW_MUSIC)?;
        let builder = required(room, "the room")?.0.play(&required(engine, "the engine")?.0);
        let builder =
            builder.profile(if flags & PCMFLOW_MUSIC == 0 { Profile::Voice } else { Profile::Music });
        answer(if flags & PCMFLOW_ONCE == 0 { builder } else { builder.once() }).map(PcmflowPlayback)
    })
}

/// Leaves the room, which stops its feeds, reader and playback. It waits up to a second for the relay.
#[unsafe(no_mangle)]
pub extern "C" fn pcmflow_room_free(room: Option<Box<PcmflowRoom>>) {
    guard(|| room.map_or(Ok(()), |room| within(PCMFLOW_FOREVER, room.0.close())));
}

/// Waits until the playback ends, by PCMFLOW_ONCE or with an error.
#[unsafe(no_mangle)]
pub extern "C" fn pcmflow_playback_wait(
    playback: Option<&PcmflowPlayback>,
    timeout_ms: u32,
) -> PcmflowStatus {
    guard(|| Ok(within(timeout_ms, required(playback, "the playback")?.0.ended())??))
}

/// Ramps every stream to a gain from 0 to 16.
#[unsafe(no_mangle)]
pub extern "C" fn pcmflow_playback_set_volume(
    playback: Option<&PcmflowPlayback>,
    volume: f32,
) -> PcmflowStatus {
    guard(|| Ok(required(playback, "the playback")?.0.control().set_volume(volume)?))
}

/// The losses of all streams so far.
#[unsafe(no_mangle)]
pub extern "C" fn pcmflow_playback_losses(
    playback: Option<&PcmflowPlayback>,
    losses: Option<&mut MaybeUninit<PcmflowLosses>>,
) -> PcmflowStatus {
    give(losses, || Ok(required(playback, "the playback")?.0.control().stats().into()))
}

/// Stops the sound and frees the playback.
#[unsafe(no_mangle)]
pub extern "C" fn pcmflow_playback_free(playback: Option<Box<PcmflowPlayback>>) {
    free(playback);
}
