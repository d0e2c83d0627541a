//! The `pcmflow` command. It uses the library's public API alone.

mod commands;
mod shared;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use commands::*;
use shared::failure::{Failure, Outcome, print};

/// Low-latency PCM streaming between devices, sockets and files.
#[derive(Parser)]
#[command(
    version,
    after_help = "`-` and *.raw are headerless little-endian PCM. Audio alone goes to standard output."
)]
enum Command {
    /// Send speech through an embedded relay to the speakers, and measure the delay
    Demo(demo::Args),
    /// List the sound devices
    Devices,
    /// Record the microphone to a file
    Record(record::Args),
    /// Play files, URLs and playlists, or convert them with --to
    Play(play::Args),
    /// Send the microphone or a file to a room, or as RTP
    Send(send::Args),
    /// Play a room or RTP, or write it to a file
    Listen(listen::Args),
    /// Talk and listen in a room
    Call(call::Args),
    /// Host rooms
    Relay(relay::Args),
    /// Sign an access token for a relay
    Token(token::Args),
    /// Download, list, delete and serve cached audio
    Cache(cache::Args),
    /// Print a shell's completion script
    Completions {
        /// Which shell
        shell: clap_complete::Shell,
    },
    /// Run live playout over a trace of a network, in virtual time
    Simulate(simulate::Args),
}

fn run(command: Command) -> Outcome {
    // One thread spares a client's audio a hop between cores.
    let runtime = match &command {
        Command::Relay(args) if args.threads() > 1 => {
            tokio::runtime::Builder::new_multi_thread().worker_threads(args.threads()).enable_all().build()
        }
        _ => tokio::runtime::Builder::new_current_thread().enable_all().build(),
    };
    let runtime = runtime.map_err(|cause| Failure::failed(format_args!("cannot start: {cause}")))?;
    let outcome = runtime.block_on(async {
        match command {
            Command::Demo(args) => demo::run(args).await,
            Command::Devices => devices::run(),
            Command::Record(args) => record::run(args).await,
            Command::Play(args) => play::run(args).await,
            Command::Send(args) => send::run(args).await,
            Command::Listen(args) => listen::run(args).await,
            Command::Call(args) => call::run(args).await,
            Command::Relay(args) => relay::run(args).await,
            Command::Token(args) => token::run(args),
            Command::Cache(args) => cache::run(args).await,
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Command::command(), "pcmflow", &mut script);
                print(String::from_utf8_lossy(&script).trim_end())
            }
            Command::Simulate(args) => simulate::run(args).await,
        }
    });
    // A read of standard input may still be waiting.
    runtime.shutdown_background();
    outcome
}

fn main() -> ExitCode {
    run(Command::parse()).map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}
