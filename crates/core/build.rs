//! Turns `limits.json` and `protocol.json`, which the TypeScript layer uses too, into constants.

use std::collections::BTreeMap;
use std::{env, error::Error, fs, path::Path};

use serde_json::Value;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn main() -> Result<()> {
    generate("limits", limits)?;
    generate("protocol", protocol)
}

/// Writes `<name>.rs` with the code that `translate` gives for each entry of `<name>.json`.
fn generate(name: &str, translate: fn(&str, &Value) -> Option<String>) -> Result<()> {
    let source = format!("../../{name}.json");
    println!("cargo::rerun-if-changed={source}");
    let entries: BTreeMap<String, Value> = serde_json::from_str(&fs::read_to_string(source)?)?;
    let mut code = String::new();
    for (key, value) in &entries {
        code += &translate(key, value).ok_or_else(|| format!("{key} in {name}.json is malformed"))?;
    }
    Ok(fs::write(Path::new(&env::var("OUT_DIR")?).join(format!("{name}.rs")), code)?)
}

fn limits(name: &str, value: &Value) -> Option<String> {
    let (constant, value) = (snake_case(name).to_uppercase(), value.as_u64()?);
    Some(format!("/// `{name}` in `limits.json`.\npub const {constant}: usize = {value};\n"))
}

/// A group becomes a module, so `Request.GetMany` is `request::GET_MANY`.
fn protocol(name: &str, group: &Value) -> Option<String> {
    let (doc, number_type) = (group["doc"].as_str()?, group["type"].as_str()?);
    let fraction = if number_type == "f64" { ".0" } else { "" };
    let mut code = format!("/// {doc}\npub mod {} {{\n", snake_case(name));
    for (key, member) in group["values"].as_object()? {
        let (constant, doc) = (snake_case(key).to_uppercase(), member["doc"].as_str().unwrap_or(key));
        let value = member.get("value").unwrap_or(member).as_i64()?;
        code += &format!("/// {doc}\npub const {constant}: {number_type} = {value}{fraction};\n");
    }
    Some(code + "}\n")
}

fn snake_case(name: &str) -> String {
    let words = name.chars().flat_map(|c| c.is_uppercase().then_some('_').into_iter().chain([c]));
    words.collect::<String>().trim_start_matches('_').to_lowercase()
}
