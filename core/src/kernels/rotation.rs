//! Sign codes by random rotations. A rotation multiplies by random signs, and then applies a Walsh-Hadamard
//! transform (Ailon and Chazelle).
//!
//! That takes `d log d` additions, where stored hyperplanes take `512 d` multiplications. Orthogonal planes
//! also measure an angle better than independent ones (Ji et al., "Super-Bit Locality-Sensitive Hashing").

use std::f64::consts::PI;

use super::{Code, LANES};

/// [`LANES`] consecutive components of a vector.
pub(super) type LaneRow = [f32; LANES];

/// The three steps of a sign code that each instruction set implements in its own way.
pub(super) struct RotationSteps<W, B, R> {
    /// Multiplies a row by signs, and then does the transform's butterflies within the row: between lanes
    /// that are 1, 2, 4 and then 8 apart.
    pub(super) within: W,
    /// The sum and the difference of two rows.
    pub(super) between: B,
    /// A bit for each lane that is at least some value.
    pub(super) at_least_mask: R,
}

/// The random signs of the rotations, for vectors of one dimension.
#[derive(Debug, Clone)]
pub struct Rotations {
    /// The number of rows in a padded vector.
    rows: usize,
    /// `rows` rows of signs for each rotation.
    signs: Vec<LaneRow>,
}

impl Rotations {
    /// The number of first rotations, which only spread the vector evenly over all components. Each further
    /// rotation gives bits of the code.
    const MIXING: usize = 2;
    /// Vectors are padded to at least this many components. With fewer, there are too few planes made of
    /// signs to behave like uniformly random ones.
    const LEAST_WIDTH: usize = 128;
    const CODE_ROWS: usize = 8 * size_of::<Code>() / LANES;

    fn rows_for(dimension: usize) -> usize {
        dimension.next_power_of_two().max(Self::LEAST_WIDTH) / LANES
    }

    /// The variance of the number of bits in which two codes differ, relative to that for independent planes.
    /// Each bit differs with probability `flip`, which is the angle between the vectors divided by pi.
    ///
    /// A whole rotation preserves both lengths and the dot product, which lowers the variance of each bit by
    /// `(sin(angle) / pi)^2`. A code that uses only part of a rotation gets that part of the reduction.
    pub fn variance_ratio(dimension: usize, flip: f64) -> f64 {
        let share = (Self::CODE_ROWS as f64 / Self::rows_for(dimension) as f64).min(1.0);
        1.0 - share * (libm::sin(PI * flip) / PI).powi(2) / (flip * (1.0 - flip)).max(f64::EPSILON)
    }

    /// Draws the rotations for vectors of this `dimension`. Each sign is one call of `coin`.
    pub fn new(dimension: usize, mut coin: impl FnMut() -> bool) -> Self {
        let rows = Self::rows_for(dimension);
        let row = |_| std::array::from_fn(|_| if coin() { 1.0 } else { -1.0 });
        Self { rows, signs: (0..Self::MIXING * rows + rows.max(Self::CODE_ROWS)).map(row).collect() }
    }
}

impl<W: Fn(LaneRow, LaneRow) -> LaneRow, B: Fn(LaneRow, LaneRow) -> [LaneRow; 2], R: Fn(LaneRow, f32) -> u32>
    RotationSteps<W, B, R>
{
    /// Applies one rotation to `rows`, whose number must be a power of two. The result is not normalised,
    /// since only its signs matter.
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

    /// The sign code of `vector`.
    #[inline(always)]
    pub(super) fn code(
        &self,
        &Rotations { rows, ref signs }: &Rotations,
        vector: &[i16],
        scratch: &mut Vec<LaneRow>,
    ) -> Code {
        const FEWEST_ROWS: usize = Rotations::LEAST_WIDTH / LANES;
        if rows == FEWEST_ROWS {
            // With a length that the compiler knows, the rows stay in registers.
            return self.code_in(&mut [[0.0; LANES]; 2 * FEWEST_ROWS], signs, vector);
        }
        scratch.clear();
        scratch.resize(2 * rows, [0.0; LANES]);
        self.code_in(scratch, signs, vector)
    }

    /// The same, given twice the vector's rows of zeros to work in.
    #[inline(always)]
    fn code_in(&self, scratch: &mut [LaneRow], signs: &[LaneRow], vector: &[i16]) -> Code {
        let rows = scratch.len() / 2;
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

/// For the butterfly between lanes that are `apart`: each lane's partner, and the sign with which the lane is
/// added to its partner.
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
