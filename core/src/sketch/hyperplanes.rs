//! Random hyperplanes for dense vectors.

use std::f64::consts::TAU;

use rand::Rng;

use crate::item::vector::{NEAREST, quantizer};
use crate::kernels::{DENSE_LANES, LANES, PlaneRow};

/// Hyperplanes with uniformly random directions. They are quantised as stored vectors are, and laid out as
/// the projection kernel reads them.
pub(super) struct DensePlanes(Vec<PlaneRow>);

impl DensePlanes {
    /// Draws `groups` times [`LANES`] planes.
    pub(super) fn new(rng: &mut impl Rng, groups: usize, dimension: usize) -> Self {
        let rows_per_group = dimension.next_multiple_of(DENSE_LANES) / 2;
        let mut rows = vec![PlaneRow::default(); groups * rows_per_group];
        for group in rows.chunks_exact_mut(rows_per_group) {
            for lane in 0..LANES {
                let plane: Vec<f32> = (0..dimension).map(|_| standard_normal(rng)).collect();
                let quantize = quantizer(plane.iter().copied());
                for (index, &component) in plane.iter().enumerate() {
                    group[index / 2].0[2 * lane + index % 2] = quantize(component, NEAREST);
                }
            }
        }
        Self(rows)
    }

    pub(super) fn rows(&self) -> &[PlaneRow] {
        &self.0
    }
}

/// A standard normal draw, by the Box-Muller method on `libm`. A library's sampler could give other values in
/// another version or on another host.
fn standard_normal(rng: &mut impl Rng) -> f32 {
    let mut uniform = || (f64::from(rng.next_u32()) + 0.5) / 4_294_967_296.0;
    ((-2.0 * libm::log(uniform())).sqrt() * libm::cos(TAU * uniform())) as f32
}
