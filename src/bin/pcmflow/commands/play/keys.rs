//! Keys on a terminal.

use std::io::{self, IsTerminal, Read};

use pcmflow::{MediaPlayer, MediaState, Repeat};

const SEEK_SECONDS: f64 = 5.0;
/// Of volume and of speed.
const STEP: f32 = 0.1;
const BACKGROUND_CHECK: std::time::Duration = std::time::Duration::from_millis(250);

/// While this lives, the terminal hands over each key at once and does not echo it. Ctrl-C works as ever.
pub struct Keys(libc::termios);

impl Keys {
    /// A job in the background would be stopped for touching the terminal, so it has no keys.
    pub fn listen(player: MediaPlayer) -> Option<Self> {
        // SAFETY: any bytes are a `termios`, and the calls take a descriptor and a place for one.
        let before = unsafe {
            let mut before: libc::termios = std::mem::zeroed();
            let is_ours = io::stdin().is_terminal() && libc::tcgetpgrp(0) == libc::getpgrp();
            (is_ours && libc::tcgetattr(0, &raw mut before) == 0).then_some(before)?
        };
        let mut direct = before;
        direct.c_lflag &= !(libc::ICANON | libc::ECHO);
        (direct.c_cc[libc::VMIN], direct.c_cc[libc::VTIME]) = (1, 0);
        apply(&direct);
        // A shell puts its own settings back when it stops a job.
        if let Ok(mut continued) = tokio::signal::unix::signal(libc::SIGCONT.into()) {
            tokio::spawn(async move {
                while continued.recv().await.is_some() {
                    apply(&direct);
                }
            });
        }
        // SAFETY: ignoring a signal installs no handler. In the background, reading then fails and stops nothing.
        unsafe { libc::signal(libc::SIGTTIN, libc::SIG_IGN) };
        std::thread::spawn(move || {
            let mut recent = [0; 3];
            for byte in io::stdin().lock().bytes() {
                match byte {
                    Ok(byte) => {
                        recent = [recent[1], recent[2], byte];
                        obey(&player, recent);
                    }
                    Err(_) => std::thread::sleep(BACKGROUND_CHECK),
                }
            }
        });
        Some(Self(before))
    }
}

fn apply(settings: &libc::termios) {
    // SAFETY: the calls take a descriptor and settings that outlive them.
    unsafe {
        if libc::tcgetpgrp(0) == libc::getpgrp() {
            libc::tcsetattr(0, libc::TCSANOW, settings);
        }
    }
}

impl Drop for Keys {
    fn drop(&mut self) {
        apply(&self.0);
    }
}

/// Acts on the last of the `recent` bytes. What cannot be done, such as seeking in a radio stream, is ignored.
fn obey(player: &MediaPlayer, recent: [u8; 3]) {
    const ESCAPE: u8 = 0x1B;
    let status = player.status();
    let stepped = |value: f32, steps: f32| (value / STEP + steps).round() / STEP.recip();
    match recent {
        [ESCAPE, b'[' | b'O', b'C'] => drop(player.seek_by(SEEK_SECONDS)),
        [ESCAPE, b'[' | b'O', b'D'] => drop(player.seek_by(-SEEK_SECONDS)),
        [ESCAPE, b'[' | b'O', b'A'] | [.., b'+'] => {
            drop(player.set_volume(stepped(status.volume, 1.0).min(status.volume.max(2.0))))
        }
        [ESCAPE, b'[' | b'O', b'B'] | [.., b'-'] => {
            drop(player.set_volume(stepped(status.volume, -1.0).max(0.0)))
        }
        [_, ESCAPE, _] | [ESCAPE, b'[' | b'O', _] => {}
        [.., b' '] if status.state == MediaState::Paused => player.play(),
        [.., b' '] => player.pause(),
        [.., b']'] => drop(player.set_speed(stepped(status.speed, 1.0))),
        [.., b'['] => drop(player.set_speed(stepped(status.speed, -1.0))),
        [.., b'n'] => player.next(),
        [.., b'p'] => player.previous(),
        [.., b's'] => player.set_shuffle(!status.is_shuffled),
        [.., b'r'] => player.set_repeat(match status.repeat {
            Repeat::Off => Repeat::All,
            Repeat::All => Repeat::One,
            Repeat::One => Repeat::Off,
        }),
        [.., b'q'] => player.stop(),
        _ => {}
    }
}
