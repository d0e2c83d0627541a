use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use pcmflow::{Converter, Engine, Feed, Format};

use crate::shared::{
    destination::report_devices,
    failure::Outcome,
    flags::{AudioFlags, DeviceFlags, FILE_PERIOD, RunFlags},
    input::{self, Allowance, Input},
    interrupt::Interrupt,
    meter::{Meter, Reading},
    output,
    stats::Stats,
};

/// More than two of the longest period.
const CAPACITY: Duration = Duration::from_millis(2_500);

#[derive(clap::Args)]
pub struct Args {
    /// WAV files, *.raw files, or - for standard input
    #[arg(value_name = "IN", required = true)]
    paths: Vec<PathBuf>,
    /// Write them, joined, to a file as fast as possible, with no device
    #[arg(long, value_name = "OUT")]
    to: Option<PathBuf>,
    #[command(flatten)]
    audio: AudioFlags,
    #[command(flatten)]
    device: DeviceFlags,
    #[command(flatten)]
    run: RunFlags,
}

enum Target<'a> {
    File(&'a Path),
    Speaker(Engine),
}

struct Playing<'a> {
    args: &'a Args,
    target: Target<'a>,
    stats: Stats,
    feed: Option<Box<dyn Feed>>,
    /// Carried from one file to the next of the same format, so that their joint is seamless.
    converter: Option<(Format, Converter)>,
}

pub async fn run(args: Args) -> Outcome {
    let (mut interrupt, stats) = (Interrupt::catch()?, Stats::new(args.run.stats.as_deref(), &args.paths)?);
    // A misspelt name should not wait to be noticed until the files before it have played.
    for path in args.paths.iter().filter(|path| *path != "-" && (path.is_file() || !path.exists())) {
        input::open(path, args.audio)?;
    }
    let target = match &args.to {
        Some(path) => output::check(path, &args.paths).map(|()| Target::File(path))?,
        None => Target::Speaker(args.device.engine(FILE_PERIOD).inspect(report_devices)?),
    };
    let mut playing = Playing { args: &args, target, stats, feed: None, converter: None };
    let mut outcome = interrupt.or(playing.play_all()).await.unwrap_or(Ok(()));
    let Playing { target, mut stats, feed, .. } = playing;
    if let Some(feed) = feed {
        let control = feed.control();
        match &target {
            Target::File(_) => outcome = outcome.and(interrupt.finish(feed.finish()).await),
            Target::Speaker(engine) => stats.devices(engine),
        }
        stats.feed(if args.to.is_some() { "written" } else { "played" }, &control);
    }
    stats.write(outcome)
}

impl Playing<'_> {
    async fn play_all(&mut self) -> Outcome {
        let mut allowance = Allowance::new(self.args.run.duration);
        for (index, path) in self.args.paths.iter().enumerate() {
            let mut input = Input::open(path, self.args.audio).await?;
            self.prepare(&input).await?;
            let (Some(feed), Some((_, converter))) = (&mut self.feed, &mut self.converter) else { break };
            let (control, format, start) = (feed.control(), feed.format(), feed.position().accepted);
            let name = path.file_name().unwrap_or_default().to_string_lossy().replace(char::is_control, " ");
            let _meter = Meter::show(
                if self.args.to.is_some() { "writing" } else { "playing" },
                input.length,
                move || {
                    let time = format.duration(control.position().heard.saturating_sub(start));
                    Reading { time, levels: control.levels(), note: name.clone() }
                },
            );
            while !allowance.is_spent()
                && let Some(chunk) = input.next().await?
            {
                feed.feed(converter.convert(allowance.take(chunk))?).await?;
            }
            if allowance.is_spent() || index + 1 == self.args.paths.len() {
                feed.feed(converter.finish()).await?;
                return Ok(feed.drain().await?);
            }
        }
        Ok(())
    }

    /// Makes the feed and the converter suit `input`. A file keeps the first format that it was given.
    async fn prepare(&mut self, input: &Input) -> Outcome {
        if let (Some(feed), Some((_, mut converter))) =
            (&mut self.feed, self.converter.take_if(|(format, _)| *format != input.format))
        {
            feed.feed(converter.finish()).await?;
        }
        let wanted = self.args.audio.over(input.format)?;
        match (&self.target, &self.feed) {
            (Target::File(path), None) => {
                self.feed = Some(Box::new(
                    output::create(path, wanted, self.args.audio.format.unwrap_or(input.encoding)).await?,
                ));
            }
            (Target::Speaker(engine), feed) if feed.as_ref().is_none_or(|feed| feed.format() != wanted) => {
                if let Some(feed) = feed {
                    feed.drain().await?;
                    self.stats.feed("played", &feed.control());
                }
                // The first callbacks may come before the first chunk, and ask for two periods at once.
                let prebuffer = 2 * self.args.device.period.unwrap_or(FILE_PERIOD);
                self.feed = Some(Box::new(
                    engine.player_builder(wanted).capacity(CAPACITY).prebuffer(prebuffer).start()?,
                ));
            }
            _ => {}
        }
        let format = self.feed.as_ref().map_or(wanted, Feed::format);
        self.converter.get_or_insert_with(|| (input.format, Converter::new(input.format, format)));
        Ok(())
    }
}
