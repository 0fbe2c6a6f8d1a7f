//! Writes each target's seeds to a folder of its own, inside the folder given as the argument.

use std::{fs, path::PathBuf};

fn main() -> std::io::Result<()> {
    let root = PathBuf::from(std::env::args_os().nth(1).expect("the argument is a folder"));
    for target in fenceline_fuzz::seeds::targets() {
        fs::create_dir_all(root.join(target.name))?;
        (0..)
            .zip(target.seeds)
            .try_for_each(|(number, seed)| fs::write(root.join(format!("{}/seed-{number}", target.name)), seed))?;
    }
    Ok(())
}
