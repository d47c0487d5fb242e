/// A `bool` that fills a word.
///
/// Queries and decisions are moved several times for each request. Moving a struct that has
/// padding, or a tag in a single byte, stalls the CPU's store forwarding each time, which cost more
/// than the decision itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[repr(u64)]
pub(crate) enum Flag {
    No,
    Yes,
}

impl Flag {
    #[inline(always)]
    pub(crate) fn get(self) -> bool {
        self == Self::Yes
    }
}

impl From<bool> for Flag {
    #[inline(always)]
    fn from(value: bool) -> Self {
        if value { Self::Yes } else { Self::No }
    }
}
