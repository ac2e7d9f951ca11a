//! Reads a crate's source to find which module imports from which.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use proc_macro2::{TokenStream, TokenTree};
use quote::ToTokens;
use syn::{Item, UseTree};

/// A path such as `crate::store::Store`, as its segments. The crate's root module is the empty path.
type Segments = Vec<String>;

#[derive(Default)]
struct Module {
    /// The path behind each name that a `use` brings in.
    uses: BTreeMap<String, Segments>,
    /// Every path in the module's code, macro arguments included.
    paths: BTreeSet<Segments>,
}

/// The modules of one library, program or test program.
pub struct Crate(BTreeMap<Segments, Module>);

impl Crate {
    pub fn read(root_file: &Path) -> Self {
        let mut read = Self(BTreeMap::new());
        read.add_module(Vec::new(), parse(root_file), root_file.parent().unwrap());
        read
    }

    fn add_module(&mut self, name: Segments, items: Vec<Item>, folder: &Path) {
        let mut module = Module::default();
        for item in items {
            match item {
                Item::Use(item) => module.add_use(Vec::new(), &item.tree),
                Item::Mod(child) => {
                    let folder = folder.join(child.ident.to_string());
                    let items = match (child.content, folder.with_extension("rs")) {
                        (Some((_, items)), _) => items,
                        (None, file) if file.exists() => parse(&file),
                        (None, _) => parse(&folder.join("mod.rs")),
                    };
                    self.add_module(join(&name, &child.ident), items, &folder);
                }
                other => module.add_paths(other.into_token_stream()),
            }
        }
        self.0.insert(name, module);
    }

    /// The names of the root's child modules.
    pub fn top_modules(&self) -> BTreeSet<&str> {
        (self.0.keys().filter_map(|name| Some(&**name.first()?))).collect()
    }

    /// The first segment of every path under a top module, among them the crates that it uses.
    pub fn path_roots(&self, top_module: &str) -> BTreeSet<&str> {
        (self.0.iter())
            .filter(|(name, _)| name.first().is_some_and(|first| first == top_module))
            .flat_map(|(_, module)| module.paths.iter().map(|path| &*path[0]))
            .collect()
    }

    /// Each pair of sibling modules of which the first imports from the second, with an example.
    ///
    /// A module stands for all its descendants. Imports along one line of descent are left out.
    pub fn sibling_imports(&self) -> BTreeMap<(String, String), String> {
        let mut imports = BTreeMap::new();
        for (from, module) in &self.0 {
            for path in &module.paths {
                let to = self.resolve(from, path);
                if let Some(fork) = from.iter().zip(&to).position(|(one, other)| one != other) {
                    let pair = (from[..=fork].join("::"), to[..=fork].join("::"));
                    imports.insert(
                        pair,
                        format!("{} uses {}", from.join("::"), path.join("::")),
                    );
                }
            }
        }
        imports
    }

    /// Describes each import between siblings that is part of a cycle.
    pub fn cycles(&self) -> Vec<String> {
        let imports = self.sibling_imports();
        let reaches = |start: &String, goal: &String| {
            let (mut seen, mut open) = (BTreeSet::new(), vec![start]);
            while let Some(next) = open.pop() {
                let onward = imports
                    .keys()
                    .filter(|(from, to)| from == next && seen.insert(to));
                open.extend(onward.map(|(_, to)| to));
            }
            seen.contains(goal)
        };
        (imports.iter())
            .filter(|((from, to), _)| reaches(to, from))
            .map(|((from, to), example)| format!("{from} -> {to}: {example}"))
            .collect()
    }

    /// The module that defines what `path` names in module `from`, through any re-exports.
    fn resolve(&self, from: &Segments, path: &[String]) -> Segments {
        let mut at = from.clone();
        for (position, segment) in path.iter().enumerate() {
            match (segment.as_str(), self.0[&at].uses.get(segment)) {
                ("crate", _) => at.clear(),
                ("super", _) => drop(at.pop()),
                ("self", _) => {}
                _ if self.0.contains_key(&join(&at, segment)) => at.push(segment.clone()),
                // A `use` that starts with its own name is of another crate.
                (_, Some(target)) if target[0] != *segment => {
                    return self.resolve(&at, &[target, &path[position + 1..]].concat());
                }
                _ => break,
            }
        }
        at
    }
}

impl Module {
    fn add_use(&mut self, prefix: Segments, tree: &UseTree) {
        let (name, path) = match tree {
            UseTree::Path(step) => return self.add_use(join(&prefix, &step.ident), &step.tree),
            UseTree::Group(group) => {
                return (group.items.iter()).for_each(|tree| self.add_use(prefix.clone(), tree));
            }
            UseTree::Name(it) if it.ident == "self" => (prefix.last().cloned(), prefix),
            UseTree::Name(it) => (Some(it.ident.to_string()), join(&prefix, &it.ident)),
            UseTree::Rename(it) => (Some(it.rename.to_string()), join(&prefix, &it.ident)),
            UseTree::Glob(_) => (None, prefix),
        };
        self.uses.extend(name.map(|name| (name, path.clone())));
        self.paths.insert(path);
    }

    fn add_paths(&mut self, tokens: TokenStream) {
        let (mut path, mut colons) = (Vec::new(), 0);
        for token in tokens {
            match token {
                TokenTree::Punct(mark) if mark.as_char() == ':' => colons += 1,
                TokenTree::Ident(name) if colons == 2 && !path.is_empty() => {
                    (path, colons) = (join(&path, &name), 0);
                    self.paths.insert(path.clone());
                }
                TokenTree::Ident(name) => (path, colons) = (vec![name.to_string()], 0),
                TokenTree::Group(group) => {
                    path.clear();
                    self.add_paths(group.stream());
                }
                _ => path.clear(),
            }
        }
    }
}

fn join(path: &[String], last: &impl ToString) -> Segments {
    [path, &[last.to_string()]].concat()
}

fn parse(file: &Path) -> Vec<Item> {
    let text = std::fs::read_to_string(file).unwrap_or_else(|error| panic!("{file:?}: {error}"));
    syn::parse_file(&text).unwrap().items
}
