//! Turns what a tap wrote into chunks of the recorder's rate and length.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::Ordering::{Relaxed, SeqCst},
    },
    task::Poll,
    time::Instant,
};

use ringbuf::traits::Consumer;

use super::tap::{Shared, Stamp, TapReader};
use crate::{
    feed::Chunk,
    pcm::{Format, Resampler, Sample},
};

/// An unbroken run of the tap's frames, at one rate.
struct Run {
    format: Format,
    resampler: Option<Resampler>,
    start_index: u64,
    start_position: u64,
}

pub(super) struct Chunker {
    shared: Arc<Shared>,
    tap: TapReader,
    format: Format,
    chunk_samples: usize,
    /// Frames read from the tap.
    read: u64,
    run: Option<Run>,
    /// Converted samples, and the position of the first.
    ready: Vec<f32>,
    position: u64,
    /// Positions whose capture time is known.
    anchors: VecDeque<(u64, Instant)>,
    /// The tap's length when the recorder was seen to be closed.
    end: Option<u64>,
}

impl Chunker {
    pub fn new(shared: Arc<Shared>, tap: TapReader, format: Format, chunk_frames: usize) -> Self {
        let chunk_samples = chunk_frames * format.channels();
        let (ready, anchors) = (Vec::new(), VecDeque::new());
        Self {
            shared,
            tap,
            format,
            chunk_samples,
            read: 0,
            run: None,
            ready,
            position: 0,
            anchors,
            end: None,
        }
    }

    /// Pending means that the shared signal will say when to try again.
    pub fn poll<S: Sample>(&mut self) -> Poll<Option<Chunk<S>>> {
        while self.ready.len() < self.chunk_samples {
            if self.end.is_none() && self.shared.ending.get().is_some() {
                self.end = Some(self.shared.written.load(SeqCst));
            }
            let written = self.end.unwrap_or_else(|| self.shared.written.load(SeqCst));
            if written > self.read {
                self.read_towards(written);
            } else if self.end.is_some() {
                self.finish_run();
                break;
            } else {
                self.shared.alarm.set(self.read + self.frames_lacking());
                if self.shared.written.load(SeqCst) == self.read {
                    return Poll::Pending;
                }
            }
        }
        Poll::Ready((!self.ready.is_empty()).then(|| self.cut()))
    }

    /// How many more of the tap's frames the next chunk needs, or fewer.
    fn frames_lacking(&self) -> u64 {
        let Some(run) = &self.run else { return 1 };
        let chunk_end = self.position + (self.chunk_samples / self.format.channels()) as u64;
        let needed =
            run.start_index + self.format.rescale(chunk_end.saturating_sub(run.start_position), run.format);
        needed.saturating_sub(self.read).min(self.tap.capacity / 2).max(1)
    }

    fn read_towards(&mut self, written: u64) {
        let next_stamp = self.tap.stamps.try_peek().copied();
        if let Some(stamp) = next_stamp.filter(|stamp| stamp.index == self.read) {
            return self.apply(stamp);
        }
        let frames = written.min(next_stamp.map_or(u64::MAX, |stamp| stamp.index)) - self.read;
        let mut resampler = self.run.as_mut().and_then(|run| run.resampler.as_mut());
        self.tap.frames.peek(frames as usize, |samples| match &mut resampler {
            Some(resampler) => resampler.process(samples, &mut self.ready),
            None => self.ready.extend_from_slice(samples),
        });
        self.read += self.tap.frames.skip(frames as usize) as u64;
    }

    fn apply(&mut self, stamp: Stamp) {
        if self.run.as_ref().is_some_and(|run| stamp.lost > 0 || stamp.format != run.format) {
            // The tail may complete a chunk, which goes out before the stamp is looked at again.
            return self.finish_run();
        }
        self.tap.stamps.try_pop();
        let mut unfinished = (self.ready.len() / self.format.channels()) as u64;
        if stamp.lost > 0 {
            // A chunk is neither short nor broken, so an unfinished one becomes part of the gap.
            self.shared.dropped.fetch_add(unfinished, Relaxed);
            self.position += std::mem::take(&mut unfinished) + stamp.lost;
            self.ready.clear();
        }
        let run = self.run.get_or_insert_with(|| Run {
            format: stamp.format,
            resampler: Resampler::new(stamp.format, self.format),
            start_index: stamp.index,
            start_position: self.position + unfinished,
        });
        let position = run.start_position + run.format.rescale_up(stamp.index - run.start_index, self.format);
        self.anchors.push_back((position, stamp.time));
    }

    fn finish_run(&mut self) {
        if let Some(mut resampler) = self.run.take().and_then(|run| run.resampler) {
            resampler.finish(&mut self.ready);
        }
    }

    fn cut<S: Sample>(&mut self) -> Chunk<S> {
        while self.anchors.get(1).is_some_and(|&(position, _)| position <= self.position) {
            self.anchors.pop_front();
        }
        let since = |position| self.format.duration(self.position.saturating_sub(position));
        let time = self.anchors.front().map(|&(position, time)| time + since(position));
        let length = self.chunk_samples.min(self.ready.len());
        let chunk = Chunk::new(&self.ready[..length], self.format, self.position, time);
        self.ready.drain(..length);
        self.position += chunk.frames() as u64;
        chunk
    }
}
