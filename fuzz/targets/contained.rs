/// Lets a panic in a decoder's crate unwind, since pcmflow turns it into an error. One that escapes still aborts.
pub fn allow() {
    let abort = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        if panic.location().is_none_or(|location| {
            !location.file().contains("symphonia") && !location.file().contains("lewton")
        }) {
            abort(panic);
        }
    }));
}
