//! The values at the leaves of a Junos configuration tree.

/// One value of a statement. A list gives one leaf for each of its values.
#[derive(Clone, Copy)]
pub(super) struct Leaf<'a> {
    /// The keyword above `key`: `match` or `then`; for `prefix-offset`, `source` or `destination`.
    pub parent_key: &'a str,
    pub key: &'a str,
    /// Empty if the key takes none.
    pub value: &'a str,
}

pub(super) fn is_bracket(word: &str) -> bool {
    matches!(word, "[" | "]")
}

/// Returns a leaf for each of `values`, skipping the brackets of a list.
pub(super) fn leaves<'a>(
    parent_key: &'a str,
    key: &'a str,
    values: &[&'a str],
) -> impl Iterator<Item = Leaf<'a>> {
    let values = values.iter().filter(|value| !is_bracket(value));
    values.map(move |value| Leaf {
        parent_key,
        key,
        value,
    })
}
