//! Reads the crates' sources, and holds that their modules import each other in one direction only.
//!
//! At every level of the tree, siblings may form no cycle. A module counts as one with its own children.

#![allow(clippy::unwrap_used, reason = "helpers of tests may panic")]

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// A path from the crate's root, such as `["format", "ids"]`.
type Module = Vec<String>;
type Sources = BTreeMap<Module, String>;
/// For each module, the siblings that it or its children import from.
type Graph = BTreeMap<Module, BTreeSet<Module>>;

/// Each may import only from those before it.
const CORE_FOLDERS: [&str; 6] = ["format", "state", "read", "write", "runtime", "api"];

fn sources_of(name: &str) -> Sources {
    fn read(folder: &Path, parent: &[String], sources: &mut Sources) {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            let stem = path.file_stem().unwrap().to_str().unwrap();
            let mut module = parent.to_vec();
            module.extend((!matches!(stem, "mod" | "lib")).then(|| stem.into()));
            if path.is_dir() {
                read(&path, &module, sources);
            } else if path.extension().is_some_and(|extension| extension == "rs") {
                sources.insert(module, fs::read_to_string(path).unwrap());
            }
        }
    }
    let mut sources = Sources::new();
    read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(name).join("src"), &[], &mut sources);
    sources
}

/// Every path in `source`, with the braces of `use` expanded. Comment lines and inline tests are left out.
fn paths_in(source: &str) -> Vec<Vec<String>> {
    let lines = source.lines().take_while(|line| *line != "mod tests {");
    let code = lines.filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n");
    let (mut paths, mut prefixes) = (Vec::new(), Vec::<Vec<String>>::new());
    let is_in_path = |c: char| c.is_alphanumeric() || c == '_' || c == ':';
    for piece in code.split_inclusive(|c| !is_in_path(c)) {
        let text = piece.trim_end_matches(|c| !is_in_path(c));
        let mut path = prefixes.last().cloned().unwrap_or_default();
        path.extend(text.split("::").filter(|name| !name.is_empty()).map(String::from));
        if piece.ends_with("::{") {
            prefixes.push(path);
            continue;
        }
        if !text.is_empty() && path.len() > 1 {
            paths.push(path);
        }
        if piece.ends_with('}') {
            prefixes.pop();
        }
    }
    paths
}

/// The module that `path` leads to from `from`, and the item that it names there. `None` outside the crate.
fn locate(sources: &Sources, from: &Module, path: &[String]) -> Option<(Module, Option<String>)> {
    let mut module = from.clone();
    for (place, name) in path.iter().enumerate() {
        match name.as_str() {
            "crate" => module.clear(),
            "super" => drop(module.pop()),
            "self" => {}
            _ if sources.contains_key(&[&module[..], &path[place..=place]].concat()) => {
                module.push(name.clone())
            }
            _ => return (place > 0).then(|| (module, Some(name.clone()))),
        }
    }
    Some((module, None))
}

fn graph_of(sources: &Sources) -> Graph {
    let targets = |(from, source): (&Module, &String)| {
        let located = paths_in(source).into_iter().filter_map(|path| locate(sources, from, &path));
        (from.clone(), located.collect::<Vec<_>>())
    };
    let imports: BTreeMap<_, _> = sources.iter().map(targets).collect();
    let mut graph = Graph::new();
    for (from, targets) in &imports {
        for (first, item) in targets {
            // Follows re-exports, or `crate::Error` would hide where `Error` is defined.
            let (mut to, mut visited) = (first, BTreeSet::new());
            while item.is_some()
                && visited.insert(to)
                && let Some((next, _)) = imports[to].iter().find(|(next, name)| name == item && next != to)
            {
                to = next;
            }
            if let Some(level) = from.iter().zip(to).position(|(a, b)| a != b) {
                graph.entry(from[..=level].to_vec()).or_default().insert(to[..=level].to_vec());
            }
        }
    }
    graph
}

/// The imports that lie on a cycle.
fn cycles_in(sources: &Sources) -> Vec<String> {
    let graph = graph_of(sources);
    let reaches = |start: &Module, goal: &Module| {
        let (mut visited, mut stack) = (BTreeSet::new(), vec![start]);
        while let Some(module) = stack.pop() {
            stack.extend(graph.get(module).into_iter().flatten().filter(|next| visited.insert(*next)));
        }
        visited.contains(goal)
    };
    let edges = graph.iter().flat_map(|(from, targets)| targets.iter().map(move |to| (from, to)));
    edges
        .filter(|(from, to)| reaches(to, from))
        .map(|(from, to)| format!("{} -> {}", from.join("::"), to.join("::")))
        .collect()
}

fn assert_no_cycles(name: &str) {
    let cycles = cycles_in(&sources_of(name));
    assert!(cycles.is_empty(), "these imports in crates/{name} form cycles: {cycles:#?}");
}

#[test]
fn the_core_has_no_import_cycle() {
    assert_no_cycles("core");
}

#[test]
fn the_engine_has_no_import_cycle() {
    assert_no_cycles("engine");
    assert_no_cycles("engine-postgres");
}

#[test]
fn the_binding_has_no_import_cycle() {
    assert_no_cycles("binding");
}

#[test]
fn each_folder_of_the_core_imports_only_from_those_before_it() {
    let rank = |module: &Module| CORE_FOLDERS.iter().position(|folder| *folder == module[0]);
    for (from, targets) in graph_of(&sources_of("core")) {
        for to in targets {
            assert!(rank(&to) <= rank(&from), "{from:?} imports from {to:?}, which comes after it");
        }
    }
}

#[test]
fn a_cycle_is_found_however_its_import_is_written() {
    let cycles_with = |line: &str| {
        let mut sources = sources_of("core");
        sources.get_mut(&vec!["format".into(), "wire".into()]).unwrap().insert_str(0, line);
        cycles_in(&sources)
    };
    for (line, edge) in [
        ("use crate::api::database::Database;\n", "format -> api"),
        ("use crate::{limits, api::{database::Database}};\n", "format -> api"),
        ("use crate::Database;\n", "format -> api"),
        ("use super::record::*;\n", "format::wire -> format::record"),
        ("fn f() { super::keyspace::after(&[]); }\n", "format::wire -> format::keyspace"),
    ] {
        assert!(cycles_with(line).iter().any(|found| found == edge), "{line} went unnoticed");
    }
    assert!(cycles_with("// use crate::Database;\n").is_empty());
}
