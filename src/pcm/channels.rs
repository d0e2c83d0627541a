//! Up-mixing, down-mixing and channel selection.

use std::f32::consts::FRAC_1_SQRT_2 as MINUS_3_DB;

use super::{Format, kernels};
use crate::error::{Result, ensure};

#[derive(Clone, Copy, PartialEq)]
enum Speaker {
    Left,
    Right,
    Centre,
    Bass,
    BackLeft,
    BackRight,
    BackCentre,
    SideLeft,
    SideRight,
}

use Speaker::*;

/// The speakers of 2 to 8 channels, in the order of WAV files.
fn layout(channels: usize) -> Option<&'static [Speaker]> {
    Some(match channels {
        2 => &[Left, Right],
        3 => &[Left, Right, Centre],
        4 => &[Left, Right, BackLeft, BackRight],
        5 => &[Left, Right, Centre, BackLeft, BackRight],
        6 => &[Left, Right, Centre, Bass, BackLeft, BackRight],
        7 => &[Left, Right, Centre, Bass, BackCentre, SideLeft, SideRight],
        8 => &[Left, Right, Centre, Bass, BackLeft, BackRight, SideLeft, SideRight],
        _ => return None,
    })
}

/// Where a speaker's sound goes in a layout that may lack it.
fn place(speaker: Speaker, gain: f32, layout: &[Speaker], add: &mut dyn FnMut(usize, f32)) {
    if let Some(channel) = layout.iter().position(|&other| other == speaker) {
        return add(channel, gain);
    }
    let (neighbours, share): (&[Speaker], f32) = match speaker {
        Centre => (&[Left, Right], MINUS_3_DB),
        BackCentre => (&[BackLeft, BackRight], MINUS_3_DB),
        BackLeft if layout.contains(&SideLeft) => (&[SideLeft], 1.0),
        BackRight if layout.contains(&SideRight) => (&[SideRight], 1.0),
        BackLeft => (&[Left], MINUS_3_DB),
        BackRight => (&[Right], MINUS_3_DB),
        SideLeft => (&[BackLeft], 1.0),
        SideRight => (&[BackRight], 1.0),
        Left | Right | Bass => (&[], 0.0),
    };
    for &neighbour in neighbours {
        place(neighbour, gain * share, layout, add);
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Route {
    from: usize,
    to: usize,
    gain: f32,
}

fn standard_routes(inputs: usize, outputs: usize) -> Vec<Route> {
    let mut routes = Vec::new();
    for from in 0..inputs {
        let mut add = |to, gain| routes.push(Route { from, to, gain });
        match (layout(inputs), layout(outputs)) {
            _ if inputs == 1 => (0..outputs.min(2)).for_each(|to| add(to, 1.0)),
            (Some(sources), Some(targets)) => place(sources[from], 1.0, targets, &mut add),
            _ => add(from % outputs, 1.0),
        }
    }
    // Scale all routes alike, so that no output clips and the balance stays.
    let load = |to| routes.iter().filter(|route| route.to == to).map(|route| route.gain).sum::<f32>();
    let heaviest = (0..outputs).map(load).fold(1.0, f32::max);
    routes.iter_mut().for_each(|route| route.gain /= heaviest);
    routes
}

#[derive(Clone, Debug, PartialEq)]
enum Plan {
    Same,
    MonoToStereo,
    StereoToMono,
    Routes(Vec<Route>),
}

/// Turns frames of one channel count into frames of another.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ChannelMap {
    inputs: usize,
    outputs: usize,
    plan: Plan,
}

impl ChannelMap {
    pub fn new(inputs: usize, outputs: usize) -> Self {
        let plan = match (inputs, outputs) {
            _ if inputs == outputs => Plan::Same,
            (1, 2) => Plan::MonoToStereo,
            (2, 1) => Plan::StereoToMono,
            _ => Plan::Routes(standard_routes(inputs, outputs)),
        };
        Self { inputs, outputs, plan }
    }

    /// Takes only the `selected` input channels, in that order, and mixes them to `outputs`.
    pub fn from_selected(inputs: usize, selected: Option<&[usize]>, outputs: usize) -> Result<Self> {
        let Some(selected) = selected else { return Ok(Self::new(inputs, outputs)) };
        check_selection(selected, inputs)?;
        let mut routes = standard_routes(selected.len(), outputs);
        routes.iter_mut().for_each(|route| route.from = selected[route.from]);
        Ok(Self { inputs, outputs, plan: Plan::Routes(routes) })
    }

    /// Mixes `inputs` to the `selected` output channels alone.
    pub fn to_selected(inputs: usize, selected: Option<&[usize]>, outputs: usize) -> Result<Self> {
        let Some(selected) = selected else { return Ok(Self::new(inputs, outputs)) };
        check_selection(selected, outputs)?;
        let mut routes = match inputs {
            1 => (0..selected.len()).map(|to| Route { from: 0, to, gain: 1.0 }).collect(),
            _ => standard_routes(inputs, selected.len()),
        };
        routes.iter_mut().for_each(|route| route.to = selected[route.to]);
        Ok(Self { inputs, outputs, plan: Plan::Routes(routes) })
    }

    pub fn changes_nothing(&self) -> bool {
        self.plan == Plan::Same
    }

    /// Adds the mapped frames of `input` to `output`.
    pub fn mix(&self, input: &[f32], output: &mut [f32]) {
        match &self.plan {
            Plan::Same => kernels::add(input, output),
            Plan::MonoToStereo => kernels::add_mono_to_stereo(input, output),
            Plan::StereoToMono => kernels::add_stereo_to_mono(input, output),
            Plan::Routes(routes) => {
                for route in routes {
                    for (to, from) in
                        output.chunks_exact_mut(self.outputs).zip(input.chunks_exact(self.inputs))
                    {
                        to[route.to] += from[route.from] * route.gain;
                    }
                }
            }
        }
    }

    /// Appends the mapped frames of `input` to `output`.
    pub fn append(&self, input: &[f32], output: &mut Vec<f32>) {
        if self.changes_nothing() {
            return output.extend_from_slice(input);
        }
        let start = output.len();
        output.resize(start + input.len() / self.inputs * self.outputs, 0.0);
        self.mix(input, &mut output[start..]);
    }
}

fn check_selection(selected: &[usize], channels: usize) -> Result<()> {
    let count = selected.len();
    ensure!(
        (1..=Format::MAX_CHANNELS).contains(&count),
        InvalidSetting,
        "select 1 to 32 channels, not {count}"
    );
    for channel in selected {
        ensure!(
            *channel < channels,
            InvalidSetting,
            "channel {channel} was selected, but the device's {channels} channels are 0 to {}",
            channels - 1
        );
    }
    Ok(())
}
