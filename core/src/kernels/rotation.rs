//! Sign codes by random rotations: signs, then a Walsh-Hadamard transform (Ailon and Chazelle).
//!
//! That takes `d log d` sums where stored planes take `512 d` products, and planes at right angles
//! measure an angle better than independent ones (Ji et al., "Super-Bit Locality-Sensitive Hashing").

use super::{Code, LANES};

type Row = [f32; LANES];

/// The transform's step between lanes that are `APART`.
#[inline(always)]
fn butterflies<const APART: usize>(row: Row) -> Row {
    let mut sums = [0.0; LANES];
    for lane in 0..LANES {
        sums[lane] = row[lane ^ APART] + row[lane] * if lane & APART == 0 { 1.0 } else { -1.0 };
    }
    sums
}

/// The number of `rows` is a power of two. It also lengthens them.
#[inline(always)]
fn rotate(signs: &[Row], rows: &mut [Row]) {
    for (row, signs) in rows.iter_mut().zip(signs) {
        let mut signed = [0.0; LANES];
        for lane in 0..LANES {
            signed[lane] = row[lane] * signs[lane];
        }
        *row = butterflies::<8>(butterflies::<4>(butterflies::<2>(butterflies::<1>(signed))));
    }
    let mut apart = 1;
    while apart < rows.len() {
        for pairs in rows.chunks_exact_mut(2 * apart) {
            let (fronts, backs) = pairs.split_at_mut(apart);
            for (front, back) in fronts.iter_mut().zip(backs) {
                let (a, b) = (*front, *back);
                for lane in 0..LANES {
                    (front[lane], back[lane]) = (a[lane] + b[lane], a[lane] - b[lane]);
                }
            }
        }
        apart *= 2;
    }
}

/// Random signs for vectors of one dimension.
#[derive(Debug, Clone)]
pub struct Rotations {
    /// The rows of a padded vector.
    rows: usize,
    /// That many for each rotation.
    signs: Vec<Row>,
}

impl Rotations {
    /// These spread a vector over all components, whatever its own were. Then each further one gives bits of the code.
    const MIXING: usize = 2;
    /// With fewer components, planes made of signs are too few to be as good as any.
    const LEAST_WIDTH: usize = 128;
    const CODE_ROWS: usize = 8 * size_of::<Code>() / LANES;

    /// Each sign is one toss of the `coin`.
    pub fn new(dimension: usize, mut coin: impl FnMut() -> bool) -> Self {
        let rows = dimension.next_power_of_two().max(Self::LEAST_WIDTH) / LANES;
        let row = |_| std::array::from_fn(|_| if coin() { 1.0 } else { -1.0 });
        Self { rows, signs: (0..Self::MIXING * rows + rows.max(Self::CODE_ROWS)).map(row).collect() }
    }

    /// `reaching` gives a bit for each lane that is at least some value.
    #[inline(always)]
    pub(super) fn code(
        &self,
        vector: &[i16],
        scratch: &mut Vec<Row>,
        reaching: impl Fn(Row, f32) -> u32,
    ) -> Code {
        scratch.clear();
        scratch.resize(2 * self.rows, [0.0; LANES]);
        let (mixed, rotated) = scratch.split_at_mut(self.rows);
        for (place, &value) in mixed.as_flattened_mut().iter_mut().zip(vector) {
            *place = value.into();
        }
        let (mut rotations, mut code) = (self.signs.chunks_exact(self.rows), Code::default());
        for signs in rotations.by_ref().take(Self::MIXING) {
            rotate(signs, mixed);
        }
        for (signs, words) in rotations.zip(code.chunks_mut(self.rows / 2)) {
            rotated.copy_from_slice(mixed);
            rotate(signs, rotated);
            for (word, &[low, high]) in words.iter_mut().zip(rotated.as_chunks().0) {
                *word = reaching(high, 0.0) << LANES | reaching(low, 0.0);
            }
        }
        code
    }
}
