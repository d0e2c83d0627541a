//! Feeding and mixing 32 stereo players, beside rodio, kira and a bare multiply-add loop.
//!
//! One iteration renders one 10 ms period. Each player loops its own second of noise at a volume
//! other than 1. The peers read theirs in place; pcmflow is fed each period, and that is timed too.

use std::{hint::black_box, num::NonZero, sync::Arc};

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use kira::{
    AudioManager, AudioManagerSettings, Decibels, Frame,
    backend::{Backend, Renderer},
    sound::static_sound::{StaticSoundData, StaticSoundSettings},
};
use pcmflow::{Engine, Feed, Format, Wait};
use rodio::{Source, buffer::SamplesBuffer};

const PLAYERS: usize = 32;
const DEVICE_RATE: u32 = 48_000;
const PERIODS_PER_SECOND: usize = 100;
const VOLUME: f32 = 0.5;

type Mix = Box<dyn FnMut(&mut [f32])>;
/// Interleaved stereo, and its rate.
type Sounds<'a> = (&'a [Vec<f32>], u32);

fn bare((sounds, _): Sounds<'_>) -> Mix {
    let (sounds, mut periods) = (sounds.to_vec(), (0..PERIODS_PER_SECOND).cycle());
    Box::new(move |output| {
        let start = periods.next().unwrap_or(0) * output.len();
        output.fill(0.0);
        for sound in &sounds {
            output.iter_mut().zip(&sound[start..]).for_each(|(to, from)| *to += from * VOLUME);
        }
    })
}

fn pcmflow((sounds, rate): Sounds<'_>) -> Mix {
    let (engine, mut host) = Engine::hosted(Format::new(DEVICE_RATE, 2).unwrap());
    let open = |sound: &Vec<f32>| {
        let player = engine.player(Format::new(rate, 2).unwrap()).unwrap();
        player.control().set_volume(VOLUME).unwrap();
        (player, sound.clone())
    };
    let (mut players, mut periods) =
        (sounds.iter().map(open).collect::<Vec<_>>(), (0..PERIODS_PER_SECOND).cycle());
    Box::new(move |output| {
        let (period, length) = (periods.next().unwrap_or(0), 2 * rate as usize / PERIODS_PER_SECOND);
        for (player, sound) in &mut players {
            player.feed(&sound[period * length..][..length]).wait().unwrap();
        }
        host.render(output);
    })
}

fn rodio((sounds, rate): Sounds<'_>) -> Mix {
    let stereo = NonZero::new(2).unwrap();
    let (mixer, mut mixed) = rodio::mixer::mixer(stereo, NonZero::new(DEVICE_RATE).unwrap());
    for sound in sounds {
        mixer.add(
            SamplesBuffer::new(stereo, NonZero::new(rate).unwrap(), sound.clone())
                .repeat_infinite()
                .amplify(VOLUME),
        );
    }
    Box::new(move |output| output.fill_with(|| mixed.next().unwrap_or(0.0)))
}

/// Hands kira's renderer over, as a device's callback would get it.
struct Offline(Option<Renderer>);

impl Backend for Offline {
    type Settings = ();
    type Error = ();

    fn setup((): (), _: usize) -> Result<(Self, u32), ()> {
        Ok((Self(None), DEVICE_RATE))
    }

    fn start(&mut self, renderer: Renderer) -> Result<(), ()> {
        self.0 = Some(renderer);
        Ok(())
    }
}

fn kira((sounds, sample_rate): Sounds<'_>) -> Mix {
    let mut manager = AudioManager::<Offline>::new(AudioManagerSettings::default()).unwrap();
    for sound in sounds {
        let frames: Arc<[Frame]> = sound.chunks(2).map(|frame| Frame::new(frame[0], frame[1])).collect();
        let settings = StaticSoundSettings::new().loop_region(..).volume(Decibels(20.0 * VOLUME.log10()));
        manager.play(StaticSoundData { sample_rate, frames, settings, slice: None }).unwrap();
    }
    Box::new(move |output| {
        let renderer = manager.backend_mut().0.as_mut().unwrap();
        renderer.on_start_processing();
        renderer.process(output, 2);
    })
}

fn mixing(criterion: &mut Criterion) {
    let mut output = vec![0.0; 2 * DEVICE_RATE as usize / PERIODS_PER_SECOND];
    for rate in [DEVICE_RATE, 44_100] {
        let mut random = fastrand::Rng::with_seed(1);
        let sounds: Vec<Vec<f32>> =
            (0..PLAYERS).map(|_| (0..2 * rate).map(|_| 0.1 * (random.f32() - 0.5)).collect()).collect();
        let mut group = criterion.benchmark_group(format!("32 players at {rate} Hz"));
        group.throughput(Throughput::Elements((PLAYERS * output.len() / 2) as u64));
        type Make = fn(Sounds<'_>) -> Mix;
        let mixers: [(&str, Make); 4] =
            [("pcmflow", pcmflow), ("rodio", rodio), ("kira", kira), ("bare loop", bare)];
        for (name, make) in mixers.into_iter().filter(|(name, _)| *name != "bare loop" || rate == DEVICE_RATE)
        {
            let mut mix = make((&sounds, rate));
            // Each must really be mixing all the players: their power adds up to about this.
            (0..10).for_each(|_| mix(&mut output));
            let power = output.iter().map(|sample| sample * sample).sum::<f32>() / output.len() as f32;
            assert!((0.003..0.009).contains(&power), "{name} has a power of {power}");
            group.bench_function(name, |bencher| bencher.iter(|| mix(black_box(&mut output))));
        }
    }
}

criterion_group!(benches, mixing);
criterion_main!(benches);
