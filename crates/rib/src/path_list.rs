//! The list of a rule's paths. Most rules have one, which is stored without an allocation.

use std::ops::{Deref, DerefMut};
use std::{mem, slice};

use thin_vec::{ThinVec, thin_vec};

use crate::Path;

#[derive(Clone)]
pub(crate) enum PathList {
    One(Path),
    /// No path, or more than one.
    Other(ThinVec<Path>),
}

impl Default for PathList {
    fn default() -> Self {
        Self::Other(ThinVec::new())
    }
}

impl PathList {
    pub fn push(&mut self, path: Path) {
        *self = match mem::take(self) {
            Self::One(first) => Self::Other(thin_vec![first, path]),
            Self::Other(paths) if paths.is_empty() => Self::One(path),
            Self::Other(mut paths) => {
                paths.push(path);
                Self::Other(paths)
            }
        };
    }

    /// Removes a path, and moves the last one to its position.
    pub fn swap_remove(&mut self, position: usize) -> Path {
        match mem::take(self) {
            Self::One(path) => path,
            Self::Other(mut paths) => {
                let path = paths.swap_remove(position);
                *self = match paths.len() {
                    1 => Self::One(paths.remove(0)),
                    _ => Self::Other(paths),
                };
                path
            }
        }
    }
}

impl Deref for PathList {
    type Target = [Path];

    fn deref(&self) -> &[Path] {
        match self {
            Self::One(path) => slice::from_ref(path),
            Self::Other(paths) => paths,
        }
    }
}

impl DerefMut for PathList {
    fn deref_mut(&mut self) -> &mut [Path] {
        match self {
            Self::One(path) => slice::from_mut(path),
            Self::Other(paths) => paths,
        }
    }
}
