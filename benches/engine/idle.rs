//! The CPU of an open engine with nothing to play, beside a cpal stream that writes silence.

use std::{
    process::{Command, Stdio},
    thread::sleep,
    time::{Duration, Instant},
};

use cpal::traits::{DeviceTrait, HostTrait, StreamTrait};
use pcmflow::Engine;

use crate::{common::*, process::Pulse};

const ROLE: &str = "PCMFLOW_IDLE_ROLE";

fn cpu_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: it writes the one value.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

fn print_share_of_a_core() {
    sleep(ms(1_000));
    let (start, used) = (Instant::now(), cpu_time());
    sleep(ms(20_000));
    print!("{}", 100.0 * (cpu_time() - used).div_duration_f64(start.elapsed()));
}

/// Each side is a process of its own, so that all its threads count.
pub fn run_as_child() -> bool {
    let Ok(role) = std::env::var(ROLE) else { return false };
    if role == "cpal" {
        let config = cpal::StreamConfig {
            channels: 2,
            sample_rate: 48_000,
            buffer_size: cpal::BufferSize::Fixed(240),
        };
        let silence = |output: &mut [i16], _: &cpal::OutputCallbackInfo| output.fill(0);
        let device = cpal::default_host().default_output_device().unwrap();
        let stream = device.build_output_stream(config, silence, drop, None).unwrap();
        stream.play().unwrap();
        print_share_of_a_core();
    } else {
        let engine = Engine::builder().period(ms(5)).open().unwrap();
        let _players: Vec<_> =
            (0..role.parse().unwrap()).map(|_| engine.player(format(48_000, 2)).unwrap()).collect();
        print_share_of_a_core();
    }
    true
}

pub fn run() {
    let pulse = Pulse::start(48_000);
    let children = ["cpal", "1", "32"].map(|role| {
        let mut command = pulse.connect(Command::new(std::env::current_exe().unwrap()));
        command.env(ROLE, role).stdout(Stdio::piped()).spawn().unwrap()
    });
    let [cpal, one, many]: [f64; 3] = children
        .map(|child| String::from_utf8(child.wait_with_output().unwrap().stdout).unwrap().parse().unwrap());
    println!(
        "| open, with nothing to play | % of a core | beyond cpal |\n|---|--:|--:|\n| cpal alone | {cpal:.2} | |"
    );
    for (name, share) in [("an engine with a player", one), ("an engine with 32", many)] {
        println!("| {name} | {share:.2} | {:.2} |", share - cpal);
    }
}
