//! Sign codes by random rotations: signs, then a Walsh-Hadamard transform (Ailon and Chazelle).
//!
//! That takes `d log d` sums where stored planes take `512 d` products, and planes at right angles
//! measure an angle better than independent ones (Ji et al., "Super-Bit Locality-Sensitive Hashing").

use std::f64::consts::PI;

use super::{Code, LANES};

pub(super) type LaneRow = [f32; LANES];

/// The three steps that each instruction set takes in its own way.
pub(super) struct RotationSteps<W, B, R> {
    /// Multiplies a row by signs, and takes the transform's steps between its lanes: 1, 2, 4 and then 8 apart.
    pub(super) within: W,
    /// The sum and the difference of two rows.
    pub(super) between: B,
    /// A bit for each lane that is at least some value.
    pub(super) at_least_mask: R,
}

/// Random signs for vectors of one dimension.
#[derive(Debug, Clone)]
pub struct Rotations {
    /// The rows of a padded vector.
    rows: usize,
    /// That many for each rotation.
    signs: Vec<LaneRow>,
}

impl Rotations {
    /// These spread a vector over all components, whatever its own were. Then each further one gives bits of the code.
    const MIXING: usize = 2;
    /// With fewer components, planes made of signs are too few to be as good as any.
    const LEAST_WIDTH: usize = 128;
    const CODE_ROWS: usize = 8 * size_of::<Code>() / LANES;

    fn rows_for(dimension: usize) -> usize {
        dimension.next_power_of_two().max(Self::LEAST_WIDTH) / LANES
    }

    /// The variance of the bits in which two codes differ, over that for independent planes. Each bit differs
    /// with probability `flip`, which is their angle over pi.
    ///
    /// A whole rotation keeps both lengths and the dot product. That takes `(sin(angle) / pi)^2` from the
    /// variance of each bit, and a part of a rotation takes as large a part of that.
    pub fn variance_ratio(dimension: usize, flip: f64) -> f64 {
        let share = (Self::CODE_ROWS as f64 / Self::rows_for(dimension) as f64).min(1.0);
        1.0 - share * (libm::sin(PI * flip) / PI).powi(2) / (flip * (1.0 - flip)).max(f64::EPSILON)
    }

    /// Each sign is one toss of the `coin`.
    pub fn new(dimension: usize, mut coin: impl FnMut() -> bool) -> Self {
        let rows = Self::rows_for(dimension);
        let row = |_| std::array::from_fn(|_| if coin() { 1.0 } else { -1.0 });
        Self { rows, signs: (0..Self::MIXING * rows + rows.max(Self::CODE_ROWS)).map(row).collect() }
    }
}

impl<W: Fn(LaneRow, LaneRow) -> LaneRow, B: Fn(LaneRow, LaneRow) -> [LaneRow; 2], R: Fn(LaneRow, f32) -> u32>
    RotationSteps<W, B, R>
{
    /// The number of `rows` is a power of two. They are not scaled back, since only their signs matter.
    #[inline(always)]
    fn rotate(&self, signs: &[LaneRow], rows: &mut [LaneRow]) {
        for (row, &signs) in rows.iter_mut().zip(signs) {
            *row = (self.within)(*row, signs);
        }
        let mut apart = 1;
        while apart < rows.len() {
            for pair in 0..rows.len() / 2 {
                let front = 2 * pair - (pair & (apart - 1));
                [rows[front], rows[front + apart]] = (self.between)(rows[front], rows[front + apart]);
            }
            apart *= 2;
        }
    }

    #[inline(always)]
    pub(super) fn code(
        &self,
        &Rotations { rows, ref signs }: &Rotations,
        vector: &[i16],
        scratch: &mut Vec<LaneRow>,
    ) -> Code {
        scratch.clear();
        scratch.resize(2 * rows, [0.0; LANES]);
        let (mixed, rotated) = scratch.split_at_mut(rows);
        for (place, &value) in mixed.as_flattened_mut().iter_mut().zip(vector) {
            *place = value.into();
        }
        let (mut rotations, mut code) = (signs.chunks_exact(rows), Code::default());
        for signs in rotations.by_ref().take(Rotations::MIXING) {
            self.rotate(signs, mixed);
        }
        for (signs, words) in rotations.zip(code.chunks_mut(rows / 2)) {
            rotated.copy_from_slice(mixed);
            self.rotate(signs, rotated);
            for (word, &[low, high]) in words.iter_mut().zip(rotated.as_chunks().0) {
                *word = (self.at_least_mask)(high, 0.0) << LANES | (self.at_least_mask)(low, 0.0);
            }
        }
        code
    }
}

/// For the step between lanes that are `apart`: each lane's partner, and the sign with which it is added to that.
const fn partners(apart: usize) -> ([u32; LANES], LaneRow) {
    let (mut partners, mut signs, mut lane) = ([0; LANES], [0.0; LANES], 0);
    while lane < LANES {
        partners[lane] = (lane ^ apart) as u32;
        signs[lane] = if lane & apart == 0 { 1.0 } else { -1.0 };
        lane += 1;
    }
    (partners, signs)
}

pub(super) const PARTNERS: [([u32; LANES], LaneRow); 4] =
    [partners(1), partners(2), partners(4), partners(8)];
