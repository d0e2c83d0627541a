//! `play --list-renditions`.

use std::path::PathBuf;

use pcmflow::FileReader;

use crate::shared::{
    failure::{Failure, Outcome, print},
    input::{Web, blocking},
};

pub async fn list(inputs: &[PathBuf], web: Web) -> Outcome {
    let [input] = inputs else {
        return Err(Failure::wrong_call("--list-renditions needs exactly one input"));
    };
    let source = web.source(input)?;
    let name = source.name();
    let renditions = blocking(|| FileReader::open(source)).await??.renditions();
    if renditions.is_empty() {
        return Err(Failure::failed(format_args!("{name}: it has no renditions to choose from")));
    }
    renditions.iter().zip(1..).try_for_each(|(rendition, number)| {
        let kilobits = rendition.bandwidth.map(|bits| format!("{} kbit/s", bits / 1_000));
        let [kilobits, codecs, language, name] =
            [&kilobits, &rendition.codecs, &rendition.language, &rendition.name]
                .map(|text| text.as_deref().unwrap_or("-"));
        print(
            format!("{number:<3} {kilobits:>12}  {codecs:<11} {language:<5} {name}")
                .replace(char::is_control, " "),
        )
    })
}
