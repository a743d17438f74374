//! Turns the schemas in `crds/` into JSON. To parse their YAML, or to generate them, would slow every command's start.

use std::{env, error::Error, fs, path::Path};

use serde_json::Value;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=../../crds");
    for file in fs::read_dir("../../crds")? {
        let crd: Value = serde_saphyr::from_str(&fs::read_to_string(file?.path())?)?;
        let kind = crd["spec"]["names"]["kind"].as_str().ok_or("a file in crds/ names no kind")?;
        let schema = &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"];
        fs::write(Path::new(&env::var("OUT_DIR")?).join(format!("{kind}.json")), schema.to_string())?;
    }
    Ok(())
}
