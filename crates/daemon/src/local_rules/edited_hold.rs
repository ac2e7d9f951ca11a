//! Decides whose the result of an edit is: which holder and which file it belongs to.

use std::sync::Arc;

use crate::model::{RuleMetadata, Time};

/// The hold that an edit started from.
pub(super) struct EditedHold {
    pub hold: Arc<RuleMetadata>,
    pub has_same_match: bool,
    /// Whether an operator changes only the expiry of a token's or a customer's hold.
    pub is_for_holder: bool,
}

impl EditedHold {
    /// Returns the hold with a new expiry, if it stays its holder's and the editor gets none.
    pub fn retimed(&self, expires: Option<Time>) -> Option<Arc<RuleMetadata>> {
        self.is_for_holder.then(|| {
            Arc::new(RuleMetadata {
                expires,
                ..RuleMetadata::clone(&self.hold)
            })
        })
    }

    /// Returns the file of rules that the edited rule still belongs to.
    pub fn file(&self) -> Option<String> {
        (self.hold.file.clone()).filter(|_| self.has_same_match && !self.hold.is_list)
    }

    /// Warns if `new` belongs to another holder than the hold that it was made from.
    pub fn holder_warning(&self, new: &RuleMetadata) -> Option<String> {
        let (before, after) = (self.hold.holder_in_sentence(), new.holder_in_sentence());
        (before != after)
            .then(|| format!("the edited rule is held by {after}, and not by {before}"))
    }
}
