//! Reads which file of a crate imports from which, and finds circles among those imports.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

use proc_macro2::{TokenStream, TokenTree};
use syn::{Item, UseTree};

/// A path such as `store::table::Node`, in segments. That of a module starts at the crate's root.
type Segments = Vec<String>;
type Graph = BTreeMap<Segments, BTreeSet<Segments>>;

#[derive(Default)]
struct Module {
    /// The names that `use` brings in, each with the path as it is written.
    aliases: BTreeMap<String, Segments>,
    /// Every path in its code, as it is written.
    paths: Vec<Segments>,
}

/// The modules of one crate that have a file of their own, without its unit tests.
#[derive(Default)]
pub struct Crate(BTreeMap<Segments, Module>);

impl Crate {
    /// `root` is its `lib.rs` or `main.rs`.
    pub fn read(root: &Path) -> Crate {
        let mut modules = Crate::default();
        modules.add(Vec::new(), root, root.parent().unwrap().to_owned());
        modules
    }

    fn add(&mut self, name: Segments, file: &Path, folder: PathBuf) {
        let text = fs::read_to_string(file).unwrap();
        let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let mut module = Module::default();
        add_paths(code.parse().unwrap(), &mut module.paths);
        for item in syn::parse_file(code).unwrap().items {
            match item {
                Item::Use(import) => {
                    module.aliases.extend(flatten(&import.tree, Vec::new()));
                }
                Item::Mod(child) if child.content.is_none() && child.ident != "tests" => {
                    let folder = folder.join(child.ident.to_string());
                    let file = Some(folder.with_extension("rs")).filter(|file| file.exists());
                    let name = [&name[..], &[child.ident.to_string()]].concat();
                    self.add(name, &file.unwrap_or(folder.join("mod.rs")), folder);
                }
                _ => {}
            }
        }
        self.0.insert(name, module);
    }

    /// The module that defines what `path` names in the module `from`. `None` for an item of another crate.
    fn home(&self, from: &[String], path: &[String]) -> Option<Segments> {
        let mut at = from.to_vec();
        for (index, segment) in path.iter().enumerate() {
            let child = [&at[..], std::slice::from_ref(segment)].concat();
            match segment.as_str() {
                "crate" => at.clear(),
                "super" => drop(at.pop()),
                "self" => {}
                _ if self.0.contains_key(&child) => at = child,
                _ => {
                    return match self.0[&at].aliases.get(segment).filter(|target| target[0] != *segment) {
                        Some(target) => self.home(&at, &[target, &path[index + 1..]].concat()),
                        None => (index > 0).then_some(at),
                    };
                }
            }
        }
        Some(at)
    }

    /// The first segment after `std::` of each path into the standard library, such as `fs`.
    pub fn std_modules(&self) -> BTreeSet<&str> {
        let paths = self.0.values().flat_map(|module| &module.paths);
        paths.filter(|path| path[0] == "std").map(|path| path[1].as_str()).collect()
    }

    /// Each import that lies on a circle, as `a -> b`: between files, and between the folders beside each other.
    pub fn circles(&self) -> BTreeSet<String> {
        let (mut files, mut folders) = (Graph::new(), Graph::new());
        for (from, module) in &self.0 {
            for to in module.paths.iter().filter_map(|path| self.home(from, path)).filter(|to| to != from) {
                if let Some(fork) = from.iter().zip(&to).position(|(ours, theirs)| ours != theirs) {
                    folders.entry(from[..=fork].to_vec()).or_default().insert(to[..=fork].to_vec());
                }
                files.entry(from.clone()).or_default().insert(to);
            }
        }
        let mut found = BTreeSet::new();
        for graph in [files, folders] {
            for (from, targets) in &graph {
                let back = targets.iter().filter(|to| reaches(&graph, to, from));
                found.extend(back.map(|to| format!("/{} -> /{}", from.join("/"), to.join("/"))));
            }
        }
        found
    }
}

fn reaches(graph: &Graph, start: &Segments, goal: &Segments) -> bool {
    let (mut seen, mut pending) = (BTreeSet::new(), vec![start]);
    while let Some(node) = pending.pop() {
        pending.extend(graph.get(node).into_iter().flatten().filter(|next| seen.insert(*next)));
    }
    seen.contains(goal)
}

/// Each name that a `use` brings in, with its path. A glob has the name `*`.
fn flatten(tree: &UseTree, mut path: Segments) -> Vec<(String, Segments)> {
    let (last, rename) = match tree {
        UseTree::Group(group) => return group.items.iter().flat_map(|tree| flatten(tree, path.clone())).collect(),
        UseTree::Path(step) => return flatten(&step.tree, [path, vec![step.ident.to_string()]].concat()),
        UseTree::Glob(_) => ("*".to_owned(), None),
        UseTree::Name(leaf) => (leaf.ident.to_string(), None),
        UseTree::Rename(leaf) => (leaf.ident.to_string(), Some(leaf.rename.to_string())),
    };
    path.extend(Some(last).filter(|last| last != "self"));
    vec![(rename.unwrap_or_else(|| path[path.len() - 1].clone()), path)]
}

/// Finds paths among tokens, so that those in macros and in functions' own `use` count too.
fn add_paths(tokens: TokenStream, paths: &mut Vec<Segments>) {
    let mut tokens = tokens.into_iter();
    let (mut path, mut colons) = (Segments::new(), 0);
    while let Some(token) = tokens.next() {
        if matches!(&token, TokenTree::Punct(sign) if sign.as_char() == ':') {
            colons += 1;
            continue;
        }
        if std::mem::take(&mut colons) != 2 || !matches!(token, TokenTree::Ident(_)) {
            paths.extend(Some(std::mem::take(&mut path)).filter(|path| path.len() > 1));
        }
        match token {
            TokenTree::Ident(word) if word == "use" => {
                let is_end = |token: &TokenTree| matches!(token, TokenTree::Punct(sign) if sign.as_char() == ';');
                // What does not parse is the `use<>` of a return type.
                if let Ok(tree) = syn::parse2(tokens.clone().take_while(|token| !is_end(token)).collect()) {
                    paths.extend(flatten(&tree, Vec::new()).into_iter().map(|(_, path)| path));
                    tokens.find(is_end);
                }
            }
            TokenTree::Ident(word) => path.push(word.to_string()),
            TokenTree::Group(group) => add_paths(group.stream(), paths),
            _ => {}
        }
    }
    paths.extend(Some(path).filter(|path| path.len() > 1));
}
