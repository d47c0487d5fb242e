//! Keys and limits that are chosen for each request, as the rules do.

pub(super) mod selected_shadows;
pub(crate) mod selector;
