use std::{path::PathBuf, time::Duration};

use pcmflow::{Role, Token};

use crate::shared::{
    failure::{Failure, Outcome, print},
    flags, text,
};

const VARIABLE: &str = "PCMFLOW_SECRET";

#[derive(clap::Args)]
pub struct Args {
    /// The room's name
    room: String,
    /// What the holder may do
    #[arg(long, value_name = "send|listen|both", default_value = "both")]
    role: Role,
    /// How long it can be used to join
    #[arg(long, value_name = "TIME", value_parser = flags::duration, default_value = "1h")]
    valid_for: Duration,
    /// The name that listeners see on the holder's streams
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    secret: SecretFlags,
}

#[derive(clap::Args)]
pub struct SecretFlags {
    /// The file that holds the secret [default: the variable PCMFLOW_SECRET]
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
}

impl SecretFlags {
    /// The same text is the same secret in the variable and in a file, however that was saved.
    pub fn read(&self) -> Outcome<Option<Vec<u8>>> {
        let (bytes, source) = match (&self.secret_file, std::env::var_os(VARIABLE)) {
            (Some(path), _) => (text::read_bytes(path)?, path.display().to_string()),
            (None, Some(value)) => (value.into_encoded_bytes(), VARIABLE.into()),
            (None, None) => return Ok(None),
        };
        let secret = match text::utf16(&bytes).map_or_else(|| String::from_utf8(bytes), Ok) {
            Ok(text) => text.trim_start_matches('\u{feff}').trim().into(),
            Err(binary) => binary.into_bytes(),
        };
        if secret.is_empty() {
            Err(Failure::wrong_call(format_args!("the secret in {source} is empty")))
        } else {
            Ok(Some(secret))
        }
    }
}

pub fn run(args: Args) -> Outcome {
    let secret = args
        .secret
        .read()?
        .ok_or_else(|| Failure::wrong_call("set PCMFLOW_SECRET, or give --secret-file"))?;
    let token = Token::new(args.room, args.role).valid_for(args.valid_for);
    print(args.name.into_iter().fold(token, Token::name).sign(secret)?)
}
