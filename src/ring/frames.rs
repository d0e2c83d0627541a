//! A lock-free ring that counts whole frames, so channels cannot change places.

use std::sync::Arc;

use ringbuf::{
    Cons, HeapRb, Prod,
    traits::{Consumer, Observer, Producer, Raw},
};

type Ring = Arc<HeapRb<f32>>;

pub(crate) struct FrameWriter {
    samples: Prod<Ring>,
    /// Tells when the reader is gone.
    ring: Ring,
    channels: usize,
}

pub(crate) struct FrameReader {
    samples: Cons<Ring>,
    channels: usize,
}

pub(crate) fn frame_ring(frames: usize, channels: usize) -> (FrameWriter, FrameReader) {
    // A ring made from a vector starts full. Emptying it leaves storage that is all initialised.
    let ring = Arc::new(HeapRb::from(vec![0.0; frames * channels]));
    let mut reader = FrameReader { samples: Cons::new(ring.clone()), channels };
    reader.skip(frames);
    (FrameWriter { samples: Prod::new(ring.clone()), ring, channels }, reader)
}

impl FrameWriter {
    pub fn capacity(&self) -> usize {
        self.samples.capacity().get() / self.channels
    }

    pub fn room(&self) -> usize {
        self.samples.vacant_len() / self.channels
    }

    /// Whether dropping this writer frees the ring.
    pub fn is_abandoned(&self) -> bool {
        Arc::strong_count(&self.ring) == 2
    }

    /// Writes up to `frames` frames in place and returns how many. `fill` is given the space in
    /// order, as at most two runs of whole frames.
    pub fn write(&mut self, frames: usize, mut fill: impl FnMut(&mut [f32])) -> usize {
        let (first, second) = self.samples.vacant_slices_mut();
        let mut written = 0;
        for space in [first, second] {
            let length = space.len().min(frames * self.channels - written);
            if length > 0 {
                // SAFETY: the storage was initialised by `frame_ring` and only ever holds floats.
                fill(unsafe { space[..length].assume_init_mut() });
                written += length;
            }
        }
        // SAFETY: that many vacant samples are initialised, and `&mut self` makes this the only writer.
        unsafe { self.samples.advance_write_index(written) };
        written / self.channels
    }
}

impl FrameReader {
    /// Shows up to `frames` frames, as at most two runs, and returns how many. They stay in the ring.
    pub fn peek(&self, frames: usize, mut visit: impl FnMut(&[f32])) -> usize {
        let (first, second) = self.samples.as_slices();
        let mut seen = 0;
        for run in [first, second] {
            let length = run.len().min(frames * self.channels - seen);
            if length > 0 {
                visit(&run[..length]);
                seen += length;
            }
        }
        seen / self.channels
    }

    /// Removes up to `frames` frames in constant time, and returns how many.
    pub fn skip(&mut self, frames: usize) -> usize {
        let samples = self.samples.occupied_len().min(frames * self.channels);
        // SAFETY: that many samples are occupied, floats need no drop, and this is the only reader.
        unsafe { self.samples.advance_read_index(samples) };
        samples / self.channels
    }
}
