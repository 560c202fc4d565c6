//! Turns `limits.json`, which the TypeScript layer reads too, into constants.

use std::collections::BTreeMap;
use std::{env, error::Error, fs, path::Path};

const SOURCE: &str = "../../limits.json";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={SOURCE}");
    let limits: BTreeMap<String, u64> = serde_json::from_str(&fs::read_to_string(SOURCE)?)?;
    let mut code = String::new();
    for (name, value) in limits {
        let words = name.chars().flat_map(|c| c.is_uppercase().then_some('_').into_iter().chain([c]));
        let constant = words.collect::<String>().to_uppercase();
        code += &format!("/// `{name}` in `limits.json`.\npub const {constant}: usize = {value};\n");
    }
    Ok(fs::write(Path::new(&env::var("OUT_DIR")?).join("limits.rs"), code)?)
}
