//! The shapes in which callers hand audio over.

use std::{sync::Arc, time::Instant};

use super::{Encoding, Format, Sample, sample::sealed::Convert};
use sealed::{AsView, Planes, Samples};

/// Audio in any layout that a [`Feed`](crate::Feed) takes.
///
/// | layout | types |
/// |---|---|
/// | interleaved | a slice, array, `Vec`, `Box` or `Arc` of `i16` or `f32`; a [`Chunk`](crate::Chunk) |
/// | planar | [`Planar`] |
/// | bytes | [`Raw`] |
///
/// References to these are audio too.
pub trait Audio: AsView + Send + Sync {}

impl<T: AsView + Send + Sync + ?Sized> Audio for T {}

/// One plane of `i16` or `f32` samples per channel, all of one length: `Planar(&[&left, &right])`.
#[derive(Clone, Copy, Debug)]
pub struct Planar<'a, P>(pub &'a [P]);

/// Interleaved audio as bytes, cut anywhere: an unfinished frame waits for the next bytes.
#[derive(Clone, Copy, Debug)]
pub struct Raw<'a> {
    pub(crate) encoding: Encoding,
    pub(crate) bytes: &'a [u8],
}

impl<'a> Raw<'a> {
    /// Bytes in any encoding.
    pub fn new(encoding: Encoding, bytes: &'a [u8]) -> Self {
        Self { encoding, bytes }
    }

    /// Little-endian 16-bit integers.
    pub fn s16le(bytes: &'a [u8]) -> Self {
        Self::new(Encoding::S16, bytes)
    }

    /// Little-endian 32-bit floats.
    pub fn f32le(bytes: &'a [u8]) -> Self {
        Self::new(Encoding::F32, bytes)
    }
}

pub(crate) use sealed::View;

#[allow(missing_debug_implementations, reason = "not nameable outside the crate")]
pub(crate) mod sealed {
    use super::*;

    /// Any [`Audio`], with its type erased.
    #[derive(Clone, Copy)]
    pub enum View<'a> {
        I16(&'a [i16]),
        F32(&'a [f32]),
        PlanarI16(&'a dyn Planes<i16>),
        PlanarF32(&'a dyn Planes<f32>),
        Raw(Raw<'a>),
    }

    pub trait AsView {
        fn view(&self) -> View<'_>;

        /// The format, where the audio knows its own.
        fn own_format(&self) -> Option<Format> {
            None
        }

        /// The position and capture time of the first frame, where the audio knows its own.
        fn place(&self) -> Option<(u64, Option<Instant>)> {
            None
        }

        /// Whether a microphone has paced this audio already.
        fn is_captured(&self) -> bool {
            matches!(self.place(), Some((_, Some(_))))
        }
    }

    pub trait Planes<S>: Sync {
        fn count(&self) -> usize;
        fn plane(&self, channel: usize) -> &[S];
    }

    pub trait Samples: Sync {
        type Sample: Sample;
        fn samples(&self) -> &[Self::Sample];
    }
}

macro_rules! containers {
    ($([$($generics:tt)*] $container:ty),*) => {$(
        impl<S: Sample, $($generics)*> Samples for $container {
            type Sample = S;
            fn samples(&self) -> &[S] {
                &self[..]
            }
        }

        impl<S: Sample, $($generics)*> AsView for $container {
            fn view(&self) -> View<'_> {
                S::interleaved(self.samples())
            }
        }
    )*};
}

containers!([] [S], [] Vec<S>, [] Box<[S]>, [] Arc<[S]>, [const N: usize] [S; N]);

macro_rules! references {
    ($($reference:ty),*) => {$(
        impl<T: Samples + ?Sized> Samples for $reference {
            type Sample = T::Sample;
            fn samples(&self) -> &[T::Sample] {
                (**self).samples()
            }
        }

        impl<T: AsView + ?Sized> AsView for $reference {
            fn view(&self) -> View<'_> {
                (**self).view()
            }
            fn own_format(&self) -> Option<Format> {
                (**self).own_format()
            }
            fn place(&self) -> Option<(u64, Option<Instant>)> {
                (**self).place()
            }
        }
    )*};
}

references!(&T, &mut T);

impl<P: Samples> Planes<P::Sample> for Planar<'_, P> {
    fn count(&self) -> usize {
        self.0.len()
    }

    fn plane(&self, channel: usize) -> &[P::Sample] {
        self.0[channel].samples()
    }
}

impl<P: Samples> AsView for Planar<'_, P> {
    fn view(&self) -> View<'_> {
        P::Sample::planar(self)
    }
}

impl AsView for Raw<'_> {
    fn view(&self) -> View<'_> {
        View::Raw(*self)
    }
}
