//! Sorting by keys that are hashes. A comparison sort mispredicts half of its branches on those.

/// Up to this many values are sorted by counting the lesser ones, which takes no branch.
const MOST_RANKED: usize = 20;

/// Keys that crowd a bucket beyond this are not spread as hashes are.
const MOST_IN_BUCKET: u32 = 48;

/// Sorts `values`, stably, by keys of 48 bits. It is fastest if they are spread evenly.
#[inline]
pub(crate) fn by_hash<T: Copy>(values: &mut [T], key: impl Fn(&T) -> u64) {
    if values.len() <= MOST_RANKED { by_rank(values, key) } else { by_buckets(values, key) }
}

/// Sorts `values`, stably, by keys of up to 56 bits. It is fastest if they are few.
#[inline]
pub(crate) fn by_rank<T: Copy>(values: &mut [T], key: impl Fn(&T) -> u64) {
    let Some(&first) = values.first().filter(|_| values.len() <= MOST_RANKED) else {
        return values.sort_by_key(key);
    };
    let (mut unsorted, mut keys) = ([first; MOST_RANKED], [u64::MAX; MOST_RANKED]);
    for (at, value) in values.iter().enumerate() {
        (unsorted[at], keys[at]) = (*value, key(value) << 8 | at as u64);
    }
    // Whole groups of keys make the inner loop's length easier to predict.
    let groups = &keys.as_chunks::<4>().0[..values.len().div_ceil(4)];
    for (value, own) in unsorted.iter().zip(&keys).take(values.len()) {
        let lesser = |group: &[u64; 4]| group.iter().map(|key| usize::from(key < own)).sum::<usize>();
        values[groups.iter().map(lesser).sum::<usize>()] = *value;
    }
}

/// Distributes the values by their keys' top bits, which leaves few out of order.
fn by_buckets<T: Copy>(values: &mut [T], key: impl Fn(&T) -> u64) {
    let bits = values.len().ilog2() + 2;
    let bucket = |value: &T| (key(value) >> (48 - bits)) as usize & ((1 << bits) - 1);
    let mut starts = vec![0_u32; 1 << bits];
    values.iter().for_each(|value| starts[bucket(value)] += 1);
    if starts.iter().fold(0, |most, &count| count.max(most)) > MOST_IN_BUCKET {
        return values.sort_by_key(key);
    }
    starts.iter_mut().fold(0, |start, count| start + std::mem::replace(count, start));
    let unsorted = values.to_vec();
    for value in unsorted {
        let start = &mut starts[bucket(&value)];
        values[*start as usize] = value;
        *start += 1;
    }
    for mut at in 1..values.len() {
        while at > 0 && key(&values[at - 1]) > key(&values[at]) {
            values.swap(at - 1, at);
            at -= 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    #[test]
    fn the_order_is_that_of_a_stable_sort_however_the_keys_are_spread() {
        let mut rng = ChaCha8Rng::seed_from_u64(0);
        for length in (0..70).chain([1000, 5000]) {
            for (distinct, shift) in [(1_u64 << 48, 0), (16, 44), (500, 39), (500, 0)] {
                let mut values: Vec<_> =
                    (0..length).map(|at| (rng.random_range(0..distinct) << shift, at)).collect();
                let mut expected = values.clone();
                expected.sort();
                by_hash(&mut values, |&(key, _)| key);
                assert_eq!(values, expected);
            }
        }
    }
}
