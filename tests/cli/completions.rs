//! Completion scripts, in a real shell.

use crate::{process::*, rig::*};

#[test]
fn bash_completes_commands_flags_and_their_values() {
    let folder = Folder::new();
    folder.write("script", folder.run("pcmflow completions bash"));
    for (line, expected) in
        [("li", "listen"), ("cache get --par", "--parallel"), ("listen --profile m", "music")]
    {
        let script = format!(
            "source ./script; COMP_WORDS=(pcmflow {line}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
             _pcmflow pcmflow ${{COMP_WORDS[-1]}} ${{COMP_WORDS[-2]}}; echo -n ${{COMPREPLY[@]}}"
        );
        assert_eq!(output_of(folder.command("bash -c").arg(script)), expected.as_bytes());
    }
}
