#![no_main]

mod contained;

libfuzzer_sys::fuzz_target!(init: contained::allow(), |input: &[u8]| pcmflow::fuzzing::containers(input));
