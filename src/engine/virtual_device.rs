//! A device that needs no hardware.

use std::{
    collections::VecDeque,
    fmt,
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    Engine, Host,
    hub::{Hub, LONGEST_PERIOD},
};
use crate::{
    device::Timer,
    error::{Result, ensure},
    pcm::{Audio, Format, Unpacker},
};

const LONGEST_LATENCY: Duration = Duration::from_secs(10);

/// Settings for an engine with no sound card, on a hand-stepped clock or on a timer.
///
/// ```
/// use std::time::Duration;
/// use pcmflow::{Feed, Format, VirtualDevice};
///
/// let format = Format::new(1_000, 1)?;
/// let (engine, mut clock) = VirtualDevice::new(format).latency(Duration::from_millis(2)).stepped()?;
/// let mut player = engine.player(format)?;
/// player.push(&[0.25_f32, 0.5, 0.75])?;
///
/// assert_eq!(clock.advance(Duration::from_millis(4)), [0.0, 0.0, 0.25, 0.5]);
/// assert_eq!(player.position().heard, 2);
/// # Ok::<(), pcmflow::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct VirtualDevice {
    format: Format,
    period: Duration,
    latency: Duration,
}

impl VirtualDevice {
    /// A device that plays and records in `format`.
    pub fn new(format: Format) -> Self {
        Self { format, period: Duration::from_millis(10), latency: Duration::ZERO }
    }

    /// The time between callbacks, up to 1 s. The default is 10 ms.
    pub fn period(self, period: Duration) -> Self {
        Self { period, ..self }
    }

    /// The time from rendering a frame to hearing it, up to 10 s. The default is zero.
    pub fn latency(self, latency: Duration) -> Self {
        Self { latency, ..self }
    }

    /// An engine that moves only when its clock is advanced, for tests.
    pub fn stepped(self) -> Result<(Engine, VirtualClock)> {
        let Timer { format, period, latency } = self.check()?;
        let (engine, host) = Engine::hosted(format);
        let delay = format.frames(latency) as usize * format.channels();
        let clock = VirtualClock {
            host,
            format,
            period,
            latency,
            start: Instant::now(),
            elapsed: Duration::ZERO,
            frames: 0,
            speaker: vec![0.0; delay].into(),
            microphone: VecDeque::new(),
            unpacker: Unpacker::new(format),
            captured: Vec::new(),
        };
        Ok((engine, clock))
    }

    /// An engine that runs in real time, discards what it plays and records silence.
    pub fn timed(self) -> Result<Engine> {
        Ok(Engine { hub: Hub::start(Some(Arc::new(self.check()?)))? })
    }

    fn check(self) -> Result<Timer> {
        let Self { format, period, latency } = self;
        ensure!(
            latency <= LONGEST_LATENCY,
            InvalidSetting,
            "a latency of {latency:?} is over the limit of 10s"
        );
        Ok(Timer { format, period: format.setting("period", period, LONGEST_PERIOD)?, latency })
    }
}

/// Drives a [stepped](VirtualDevice::stepped) engine. The same calls always give the same samples.
pub struct VirtualClock {
    host: Host,
    format: Format,
    period: usize,
    latency: Duration,
    start: Instant,
    elapsed: Duration,
    frames: u64,
    /// Rendered and not yet heard.
    speaker: VecDeque<f32>,
    /// Spoken and not yet captured.
    microphone: VecDeque<f32>,
    unpacker: Unpacker,
    /// The period being captured.
    captured: Vec<f32>,
}

impl VirtualClock {
    /// Lets time pass, and returns the interleaved samples that left the speaker meanwhile.
    ///
    /// Output is rendered at the start of each period, and input is delivered at its end.
    pub fn advance(&mut self, time: Duration) -> Vec<f32> {
        let channels = self.format.channels();
        self.elapsed += time;
        let (end, period) = (self.format.frames(self.elapsed), self.period as u64);
        let (mut heard, mut buffer) = (Vec::new(), vec![0.0_f32; self.period * channels]);
        while self.frames < end {
            if self.frames.is_multiple_of(period) {
                self.host.output.port.render(&mut buffer, self.latency);
                self.speaker.extend(&buffer);
            }
            let step = (period - self.frames % period).min(end - self.frames);
            self.frames += step;
            heard.extend(self.speaker.drain(..step as usize * channels));
            self.captured
                .extend((0..step as usize * channels).map(|_| self.microphone.pop_front().unwrap_or(0.0)));
            if self.frames.is_multiple_of(period) {
                let now = self.start + self.format.duration(self.frames);
                self.host.input.port.capture(&self.captured, now, self.format.duration(period));
                self.captured.clear();
            }
            self.host
                .output
                .port
                .report_latency(self.format.duration((self.speaker.len() / channels) as u64));
            self.host.output.halves.serve();
        }
        heard
    }

    /// Queues audio, in the device's format, for the microphone to pick up as time passes.
    pub fn speak(&mut self, audio: impl Audio) -> Result<()> {
        let mut samples = Vec::new();
        self.unpacker.append(&audio, &mut samples)?;
        self.microphone.extend(samples);
        Ok(())
    }

    /// The time on this clock, which [`Chunk::captured_at`](crate::Chunk::captured_at) also uses.
    pub fn now(&self) -> Instant {
        self.start + self.elapsed
    }
}

impl fmt::Debug for VirtualClock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("VirtualClock").field("elapsed", &self.elapsed).finish_non_exhaustive()
    }
}
