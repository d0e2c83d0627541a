//! How a command ends, and what it says on the way.

use std::{
    fmt::Display,
    io::{self, Write},
    path::Path,
    process::ExitCode,
};

use pcmflow::ErrorKind;

pub type Outcome<T = ()> = Result<T, Failure>;

#[derive(Debug)]
pub struct Failure {
    status: u8,
    message: String,
}

impl Failure {
    pub fn failed(message: impl Display) -> Self {
        Self { status: 1, message: message.to_string() }
    }

    pub fn wrong_call(message: impl Display) -> Self {
        Self { status: 2, message: message.to_string() }
    }

    pub fn of_file(path: &Path, cause: impl Display) -> Self {
        Self::failed(format_args!("{}: {cause}", path.display()))
    }

    pub fn report(self) -> ExitCode {
        tell(self.message);
        self.status.into()
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.message)
    }
}

impl From<pcmflow::Error> for Failure {
    fn from(error: pcmflow::Error) -> Self {
        if error.kind() == ErrorKind::InvalidSetting { Self::wrong_call(error) } else { Self::failed(error) }
    }
}

/// One line on standard error, whatever a file's name or a peer has put in it.
pub fn tell(message: impl Display) {
    let line: String =
        message.to_string().chars().map(|letter| if letter.is_control() { ' ' } else { letter }).collect();
    super::meter::make_way(|| drop(writeln!(io::stderr(), "pcmflow: {line}")));
}

/// A line on standard output, for commands that put no audio there.
pub fn print(line: impl Display) -> Outcome {
    match writeln!(io::stdout(), "{line}") {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::failed(format_args!("cannot write: {cause}")))
        }
        _ => Ok(()),
    }
}
