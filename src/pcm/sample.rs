use std::fmt::Debug;

use super::{View, audio::sealed::Planes, kernels};

/// A type that audio is handed over in: `i16`, or `f32` with full scale at ±1.
pub trait Sample:
    sealed::Convert + Copy + Debug + Default + PartialEq + Send + Sync + Unpin + 'static
{
}

impl Sample for i16 {}
impl Sample for f32 {}

pub(crate) mod sealed {
    use super::*;

    pub trait Convert: Sized {
        fn to_floats(input: &[Self], output: &mut [f32]);
        fn from_floats(input: &[f32], output: &mut [Self]);
        fn interleave_pair(left: &[Self], right: &[Self], output: &mut [f32]);
        fn deinterleave_pair(input: &[Self], left: &mut [Self], right: &mut [Self]);
        fn interleaved(samples: &[Self]) -> View<'_>;
        fn planar(planes: &dyn Planes<Self>) -> View<'_>;
    }

    macro_rules! convert {
        ($type:ty, $to:path, $from:expr, $zip:path, $unzip:path, $interleaved:path, $planar:path) => {
            impl Convert for $type {
                fn to_floats(input: &[Self], output: &mut [f32]) {
                    $to(input, output);
                }
                fn from_floats(input: &[f32], output: &mut [Self]) {
                    $from(input, output);
                }
                fn interleave_pair(left: &[Self], right: &[Self], output: &mut [f32]) {
                    $zip(left, right, output);
                }
                fn deinterleave_pair(input: &[Self], left: &mut [Self], right: &mut [Self]) {
                    $unzip(input, left, right);
                }
                fn interleaved(samples: &[Self]) -> View<'_> {
                    $interleaved(samples)
                }
                fn planar(planes: &dyn Planes<Self>) -> View<'_> {
                    $planar(planes)
                }
            }
        };
    }

    use kernels::*;
    convert!(i16, i16_to_f32, f32_to_i16, interleave_i16, deinterleave_i16, View::I16, View::PlanarI16);
    convert!(f32, copy_finite, copy_finite, interleave_f32, deinterleave_f32, View::F32, View::PlanarF32);
}
