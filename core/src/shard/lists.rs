//! Posting lists are much of the index's memory, so they grow and shrink more tightly than `Vec`.

/// Grows by half where `Vec` would double.
#[inline]
pub(super) fn push_frugally<T>(list: &mut Vec<T>, value: T) {
    if list.len() == list.capacity() {
        list.reserve_exact(list.len() / 2 + 1);
    }
    list.push(value);
}

/// Also gives back the memory of a list that a burst once filled.
pub(super) fn retain_frugally<T>(list: &mut Vec<T>, keep: impl FnMut(&T) -> bool) {
    list.retain(keep);
    if list.capacity() > 4 * list.len().max(1) {
        list.shrink_to(2 * list.len());
    }
}
