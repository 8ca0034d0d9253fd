//! One page of a long list.

/// `next` is where the following page starts, if there is one.
pub(crate) struct Page<T, Position> {
    pub(crate) items: Vec<T>,
    pub(crate) next: Option<Position>,
}

impl<T, Position> Page<T, Position> {
    /// `rows` were read with a limit one higher, to see whether any follow.
    pub(crate) fn of(mut rows: Vec<T>, limit: u16, position: impl FnOnce(&T) -> Position) -> Self {
        let has_more = rows.len() > usize::from(limit);
        rows.truncate(limit.into());
        Self { next: rows.last().filter(|_| has_more).map(position), items: rows }
    }

    pub(super) fn map<U>(self, view: impl FnMut(T) -> U) -> Page<U, Position> {
        Page { items: self.items.into_iter().map(view).collect(), next: self.next }
    }
}
