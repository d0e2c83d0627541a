//! A device for machines with no sound card: it discards its output and captures silence.

use std::{
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::{Duration, Instant},
};

use super::{Backend, Direction, Found, Port, Stream};
use crate::{
    error::{Result, error},
    pcm::Format,
};

/// After a longer stall the timer starts afresh, as a card does after an xrun.
const MOST_CATCH_UP: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub(crate) struct Timer {
    pub format: Format,
    pub period: usize,
    pub latency: Duration,
}

impl Backend for Timer {
    fn find(&self, direction: Direction) -> Result<Found> {
        let timer = *self;
        Ok(Found {
            name: "virtual device".into(),
            format: timer.format,
            start: Box::new(move |slot, health| {
                let port = Port::new(slot, timer.format, health);
                spawn_until_dropped("pcmflow-timer", move |dropped| timer.run(direction, port, dropped))
            }),
        })
    }
}

impl Timer {
    fn run(self, direction: Direction, mut port: Port, dropped: &dyn Fn(Duration) -> bool) {
        let mut buffer = vec![0.0_f32; self.period * self.format.channels()];
        let period = self.format.duration(self.period as u64);
        let (mut start, mut frames) = (Instant::now(), 0);
        loop {
            if direction == Direction::Output {
                port.render(&mut buffer, self.latency);
            }
            frames += self.period as u64;
            let due = start + self.format.duration(frames);
            if dropped(due.saturating_duration_since(Instant::now())) {
                return;
            }
            if direction == Direction::Input {
                port.capture(&buffer, due, self.latency + period);
            }
            if due.elapsed() > MOST_CATCH_UP {
                (start, frames) = (Instant::now(), 0);
            }
        }
    }
}

/// Runs `work` on a thread that is joined when the result is dropped. `work` is given a function
/// that sleeps, and that returns true as soon as it is time to end.
pub(super) fn spawn_until_dropped(
    name: &str,
    work: impl FnOnce(&dyn Fn(Duration) -> bool) + Send + 'static,
) -> Result<Stream> {
    struct Running(mpsc::SyncSender<()>, Option<thread::JoinHandle<()>>);

    impl Drop for Running {
        fn drop(&mut self) {
            let _ = self.0.try_send(());
            self.1.take().map(thread::JoinHandle::join);
        }
    }

    let (stop, stopped) = mpsc::sync_channel(1);
    let thread = thread::Builder::new()
        .name(name.into())
        .spawn(move || work(&|time| stopped.recv_timeout(time) != Err(RecvTimeoutError::Timeout)))
        .map_err(|cause| error!(Device, "cannot start a thread: {cause}"))?;
    Ok(Box::new(Running(stop, Some(thread))))
}
