//! Finds the Markdown pages, and parses their code blocks, links and headings.

use std::fs;
use std::path::{Path, PathBuf};

use pulldown_cmark::{CodeBlockKind, Event, Options, Parser, Tag, TagEnd};

use crate::block::Block;

pub const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

#[derive(Default)]
pub struct Page {
    /// The path from the top of the repository.
    pub name: String,
    /// Each code block, or the error in its info string.
    pub blocks: Vec<Result<Block, String>>,
    /// The location and target of each link or image.
    pub links: Vec<(String, String)>,
    pub headings: Vec<String>,
}

impl Page {
    pub fn all() -> Vec<Self> {
        let mut files = markdown_files(Path::new(ROOT));
        files.sort();
        let pages = Vec::from_iter(files.iter().map(|file| {
            let name = file.strip_prefix(ROOT).unwrap().to_str().unwrap();
            Self::parse(name, &fs::read_to_string(file).unwrap())
        }));
        assert!(pages.iter().any(|page| page.name == "README.md"));
        assert!(pages.iter().any(Self::is_in_docs), "docs/ has no page");
        pages
    }

    pub fn parse(name: &str, markdown: &str) -> Self {
        let mut page = Self {
            name: name.into(),
            ..Self::default()
        };
        let (mut info, mut text) = (String::new(), String::new());
        for (event, span) in Parser::new_ext(markdown, Options::ENABLE_TABLES).into_offset_iter() {
            let line = || markdown[..span.start].matches('\n').count() + 1;
            let location = || format!("{name}:{}", line());
            match event {
                Event::Start(Tag::CodeBlock(kind)) => {
                    info = match kind {
                        CodeBlockKind::Fenced(info) => info.to_string(),
                        CodeBlockKind::Indented => String::new(),
                    };
                    text.clear();
                }
                Event::Start(Tag::Heading { .. }) => text.clear(),
                Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => {
                    page.links.push((location(), dest_url.to_string()));
                }
                Event::Text(more) | Event::Code(more) => text += &more,
                Event::End(TagEnd::CodeBlock) => {
                    page.blocks.push(Block::new(location(), &info, &text));
                }
                Event::End(TagEnd::Heading(_)) => page.headings.push(text.clone()),
                _ => {}
            }
        }
        page
    }

    /// Returns whether the page is under `docs/`, at any depth.
    pub fn is_in_docs(&self) -> bool {
        self.name.starts_with("docs/")
    }

    pub fn path(&self) -> PathBuf {
        Path::new(ROOT).join(&self.name)
    }
}

fn markdown_files(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = entry.file_name().to_string_lossy().into_owned();
        if name.starts_with('.') || name == "target" || name == "node_modules" {
            continue;
        }
        if entry.file_type().unwrap().is_dir() {
            files.extend(markdown_files(&entry.path()));
        } else if name.ends_with(".md") {
            files.push(entry.path());
        }
    }
    files
}
