//! Sorting by keys that are hashes. A comparison sort mispredicts half of its branches on those.

/// Up to this many values are sorted by a network, which takes no branch on them.
const INPUTS: usize = 16;

/// Keys that crowd a bucket beyond this are not spread as hashes are.
const MOST_IN_BUCKET: u32 = 48;

/// Sorts `values`, stably, by keys of 48 bits. It is fastest if they are spread evenly.
#[inline]
pub(crate) fn by_hash<T: Copy>(values: &mut [T], key: impl Fn(&T) -> u64) {
    if values.len() <= INPUTS { by_network(values, key) } else { by_buckets(values, key) }
}

/// Sorts `values`, stably, by keys of up to 56 bits. It is fastest if they are few.
#[inline]
pub(crate) fn by_network<T: Copy>(values: &mut [T], key: impl Fn(&T) -> u64) {
    let Some(&first) = values.first().filter(|_| values.len() <= INPUTS) else {
        return values.sort_by_key(key);
    };
    let (mut unsorted, mut keys) = ([first; INPUTS], [u64::MAX; INPUTS]);
    for (at, value) in values.iter().enumerate() {
        (unsorted[at], keys[at]) = (*value, key(value) << 8 | at as u64);
    }
    run_network(&mut keys);
    values.iter_mut().zip(&keys).for_each(|(value, &key)| *value = unsorted[key as usize % INPUTS]);
}

/// Batcher's odd-even mergesort, with a line for each layer. The compiler would not unroll a loop over a table of these.
#[rustfmt::skip]
fn run_network(keys: &mut [u64; INPUTS]) {
    macro_rules! order {
        ($($a:literal $b:literal),*) => { $((keys[$a], keys[$b]) = (keys[$a].min(keys[$b]), keys[$a].max(keys[$b]));)* };
    }
    order!(0 1, 2 3, 4 5, 6 7, 8 9, 10 11, 12 13, 14 15);
    order!(0 2, 1 3, 4 6, 5 7, 8 10, 9 11, 12 14, 13 15);
    order!(1 2, 5 6, 9 10, 13 14);
    order!(0 4, 1 5, 2 6, 3 7, 8 12, 9 13, 10 14, 11 15);
    order!(2 4, 3 5, 10 12, 11 13);
    order!(1 2, 3 4, 5 6, 9 10, 11 12, 13 14);
    order!(0 8, 1 9, 2 10, 3 11, 4 12, 5 13, 6 14, 7 15);
    order!(4 8, 5 9, 6 10, 7 11);
    order!(2 4, 3 5, 6 8, 7 9, 10 12, 11 13);
    order!(1 2, 3 4, 5 6, 7 8, 9 10, 11 12, 13 14);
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
    fn the_network_sorts_all_zeros_and_ones_and_so_any_keys() {
        for bits in 0..1_u64 << INPUTS {
            let mut keys = std::array::from_fn(|at| bits >> at & 1);
            run_network(&mut keys);
            assert!(keys.is_sorted());
        }
    }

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
